import assert from 'node:assert/strict';

import { cors, HttpError } from 'tidewire';

import { openPage } from '../support/browser.js';
import { websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { serve } from '../support/server.js';

const APP = 'https://app.example';
const OTHER = 'https://other.example';
const ALLOW = 'access-control-allow-origin';

async function start(...policies) {
  const server = await serve();
  server.app.use(...policies.map((options) => cors(options)));
  server.app.handle('/', () => 'route').ws('/', {});
  const ask = (origin, { path = '/', method, ...headers } = {}) =>
    request(server.url, path, { method, headers: { ...(origin && { origin }), ...headers } });
  const preflight = (origin, more) =>
    ask(origin, { method: 'OPTIONS', 'access-control-request-method': 'PUT', ...more });
  const upgrade = (origin, headers) =>
    websocket(server.url, '/', { origin, headers }).then(
      () => 101,
      ({ status }) => status,
    );
  return { ...server, ask, preflight, upgrade };
}

const corsHeaders = ({ headers }) =>
  Object.fromEntries(Object.entries(headers).filter(([name]) => /^(access-control|vary)/.test(name)));

describe('cors', () => {
  const RULES = {
    'a string': APP,
    'a string in another spelling': 'HTTPS://App.Example:443/',
    'a list': ['https://x.example', [/nothing/, false], APP],
    'a global RegExp': /^https:\/\/app\./g,
    'a function': (origin) => origin === APP,
    'an async function': async () => [APP],
    'a function with a callback': (origin, callback) => setImmediate(callback, null, origin === APP),
  };
  for (const [name, origin] of Object.entries(RULES)) {
    it(`takes ${name}, for requests and upgrades, and varies every answer`, async () => {
      const { ask, upgrade } = await start({ origin });
      for (const path of ['/', '/missing', '//redirect']) {
        assert.deepEqual(corsHeaders(await ask(APP, { path })), { vary: 'Origin', [ALLOW]: APP });
        for (const denied of [OTHER, 'null', undefined])
          assert.deepEqual(corsHeaders(await ask(denied, { path })), { vary: 'Origin' });
      }
      assert.deepEqual([await upgrade(APP), await upgrade(OTHER), await upgrade()], [101, 403, 101]);
    });
  }

  it('allows all with * or true, and none with false or a missing setting', async () => {
    for (const [options, headers, status] of [
      [undefined, { [ALLOW]: '*' }, 101],
      [{ origin: true }, { vary: 'Origin', [ALLOW]: OTHER }, 101],
      [{ origin: false }, {}, 403],
      [{ origin: undefined }, {}, 403],
    ]) {
      const { ask, upgrade } = await start(options);
      assert.deepEqual([corsHeaders(await ask(OTHER)), await upgrade(OTHER)], [headers, status]);
    }
  });

  it('answers a preflight with the defaults, and passes a plain OPTIONS on', async () => {
    const { ask, preflight } = await start({ origin: APP });
    const vary = 'Origin, Access-Control-Request-Headers';
    const answer = await preflight(APP, { 'access-control-request-headers': 'x-a, x-b' });
    assert.deepEqual(
      [answer.status, corsHeaders(answer)],
      [
        204,
        {
          vary,
          [ALLOW]: APP,
          'access-control-allow-methods': 'GET,HEAD,PUT,PATCH,POST,DELETE',
          'access-control-allow-headers': 'x-a, x-b',
        },
      ],
    );
    assert.deepEqual(corsHeaders(await preflight(OTHER, { 'access-control-request-headers': 'x-a' })), {
      vary,
    });
    assert.equal((await ask(APP, { method: 'OPTIONS' })).text, 'route');
  });

  it('honours every option', async () => {
    const options = {
      origin: APP,
      methods: ['get', 'patch'],
      headers: 'x-a',
      exposedHeaders: ['x-b', 'x-c'],
      credentials: true,
      maxAge: '0',
      optionsSuccessStatus: 200,
    };
    const { ask, preflight } = await start(options);
    const shared = { vary: 'Origin', [ALLOW]: APP, 'access-control-allow-credentials': 'true' };
    assert.deepEqual(corsHeaders(await ask(APP)), { ...shared, 'access-control-expose-headers': 'x-b,x-c' });
    const answer = await preflight(APP);
    assert.deepEqual([answer.status, answer.headers['content-length']], [200, '0']);
    assert.deepEqual(corsHeaders(answer), {
      ...shared,
      'access-control-allow-methods': 'GET,PATCH',
      'access-control-allow-headers': 'x-a',
      'access-control-max-age': '0',
    });
    const passed = await (
      await start({ preflightContinue: true, allowedHeaders: [] })
    ).preflight(APP, { 'access-control-request-headers': 'x' });
    assert.deepEqual(
      [passed.text, passed.headers[ALLOW], passed.headers['access-control-allow-headers']],
      ['route', '*', undefined],
    );
  });

  it('takes its options from a function, and lets the innermost policy decide', async () => {
    const { ask } = await start({ exposedHeaders: 'x' }, (ctx) => ({ origin: ctx.path === '/' && APP }));
    assert.deepEqual(corsHeaders(await ask(APP)), { vary: 'Origin', [ALLOW]: APP });
    assert.deepEqual(corsHeaders(await ask(APP, { path: '/private' })), { vary: 'Origin' });
    const failing = await start({ origin: (_, callback) => callback(new HttpError(403)) });
    assert.equal((await failing.ask(APP)).status, 403);
  });

  it('keeps its Vary when a handler sets its own', async () => {
    const { app, ask } = await start({ origin: APP });
    app.get('/own', (ctx) => void ctx.responseHeaders.set('vary', 'Cookie'));
    assert.equal((await ask(APP, { path: '/own' })).headers.vary, 'Cookie, Origin');
  });

  it("sees preflights on a group and on a route, past the route's other middleware", async () => {
    const { app, ask, preflight } = await start();
    app.group('/group', cors({ origin: APP })).put('/x', () => {});
    app
      .get('/route', () => {})
      .put(
        '/route',
        () => new HttpError(401),
        cors({ origin: APP }),
        () => {},
      );
    for (const path of ['/group/x', '/route']) {
      assert.equal((await preflight(APP, { path })).headers[ALLOW], APP);
    }
    const wrongMethod = await ask(APP, { path: '/group/x' });
    assert.deepEqual([wrongMethod.status, wrongMethod.headers[ALLOW]], [405, APP]);
  });

  it('refuses at set-up what cannot work', () => {
    for (const options of [{ credentials: true }, { origin: [APP, '*'], credentials: true }])
      assert.throws(() => cors(options), /'\*' with credentials/);
    for (const origin of ['app.example', 'localhost:3000', `${APP}/path`, 'https://*.example', 7])
      assert.throws(() => cors({ origin }), /is not an origin/);
    for (const options of [{ origins: [] }, { maxAge: 'long' }])
      assert.throws(() => cors(options), { code: 'ERR_INVALID_OPTION' });
  });

  it('with no policy, lets only the same origin upgrade, and says how to allow another', async () => {
    const { url, upgrade } = await start();
    const host = { host: 'App.example' };
    assert.deepEqual(
      [
        await upgrade(url),
        await upgrade(APP, host),
        await upgrade('http://app.example', { host: 'app.example:80' }),
      ],
      [101, 101, 101],
    );
    for (const origin of [
      'null',
      `${APP}:8443`,
      `${APP}.evil.example`,
      'file://app.example',
      'https://evil@app.example',
    ])
      assert.equal(await upgrade(origin, host), 403);
    const refusal = await websocket(url, '/', { origin: OTHER }).catch((error) => JSON.parse(error.message));
    assert.ok(refusal.detail.includes(`cors({ origin: ["${OTHER}"] })`));
  });

  it('takes the same origin from a trusted proxy, with its scheme', async () => {
    const { app, url } = await serve({ trustProxy: 'loopback' });
    app.ws('/', {});
    const headers = { 'x-forwarded-host': 'app.example', 'x-forwarded-proto': 'https' };
    await websocket(url, '/', { origin: APP, headers });
    await assert.rejects(websocket(url, '/', { origin: 'http://app.example', headers }), { status: 403 });
  });

  it('is obeyed by Chromium', async function () {
    const page = await openPage(this);
    const sites = [await serve(), await serve()];
    const api = await start({ origin: sites[0].url, credentials: true });
    for (const site of sites) {
      await site.app.get('/', () => 'page');
      await page.goto(site.url);
      const outcome = await page.evaluate(async (url) => {
        const read = await fetch(url, {
          method: 'PUT',
          credentials: 'include',
          headers: { 'x-a': '1' },
        }).then(
          (answer) => answer.text(),
          () => 'blocked',
        );
        const socket = new WebSocket(url.replace('http', 'ws'));
        return [
          read,
          await new Promise((resolve) => (socket.onopen = socket.onerror = ({ type }) => resolve(type))),
        ];
      }, api.url);
      assert.deepEqual(outcome, site === sites[0] ? ['route', 'open'] : ['blocked', 'error']);
    }
  });
});
