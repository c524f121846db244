import assert from 'node:assert/strict';

import { cors } from 'tidewire';
import { requestId, securityHeaders, timings, when } from 'tidewire/middleware';

import { handshake, sse, websocket } from '../support/clients.js';
import { rawSocket, request } from '../support/http.js';
import { range } from '../support/inbox.js';
import { assertRefuses, BEHIND_PROXY, OVER_TLS } from '../support/middleware.js';
import { serve } from '../support/server.js';

describe('requestId', () => {
  it('keeps an id only if it is well-formed', async () => {
    const { app, url } = await serve();
    app.use(requestId()).get('/', (ctx) => ctx.state.requestId);
    const ask = (id) => request(url, '/', { headers: { 'X-Request-Id': id } });
    for (const id of ['abc-123', 'Root=1-5759e988', 'x'.repeat(128)]) assert.equal((await ask(id)).text, id);
    for (const id of ['', 'a b', 'a"b', '<b>', 'é', 'x'.repeat(129), ['a', 'b']]) {
      const { text, headers } = await ask(id);
      assert.match(text, /^[\da-f-]{36}$/);
      assert.equal(headers['x-request-id'], text);
    }
    assert.match((await request(url, '/none')).headers['x-request-id'], /^[\da-f-]{36}$/);
  });

  it('takes a header and a generator, and reaches a connection', async () => {
    const { app, url } = await serve();
    const ids = requestId({ header: 'Trace', trust: false, generate: () => 'own' });
    app.ws('/', ids, { open: (conn) => conn.send(conn.state.requestId) });
    const client = await websocket(url, '/', { headers: { trace: 'theirs' } });
    assert.deepEqual([client.headers.trace, await client.messages.next()], ['own', 'own']);
    assertRefuses(requestId, [
      [{ header: 'a b' }, /header name/],
      [{ trust: 'no' }, /trust must be a boolean/],
    ]);
  });
});

describe('timings', () => {
  it('sends what was recorded, and the total', async () => {
    const { app, url } = await serve();
    app.get('/', timings({ allowOrigin: '*' }), async ({ state }) => {
      state.timings.add('db', 1.25, 'a "b"\\\r\né');
      state.timings.add('db', 2.25);
      state.timings.add('miss');
      await state.timings.measure('failed', () => Promise.reject(new Error())).catch(() => {});
      return state.timings.measure('work', () => 'result');
    });
    const { headers, text } = await request(url, '/');
    assert.deepEqual([text, headers['timing-allow-origin']], ['result', '*']);
    assert.equal(
      headers['server-timing'].replace(/(failed|work|total);dur=\d+\.\d/g, '$1'),
      'db;dur=3.5;desc="a \\"b\\"\\\\%0D%0A%C3%A9", miss, failed, work, total',
    );
  });

  it('is on every kind of answer, once', async () => {
    const { app, url, port } = await serve();
    app
      .use(timings())
      .ws('/ws', { open: (conn) => conn.state.timings.add('late') })
      .sse('/sse', {});
    app.get('/early', (ctx) => void ctx.send('early')).get('/stream', (ctx) => ctx.stream(['a'].values()));
    const answers = [
      websocket(url, '/ws'),
      sse(url, '/sse'),
      ...['/early', '/stream', '/none'].map((path) => request(url, path)),
    ];
    for (const { headers } of await Promise.all(answers))
      assert.match(headers['server-timing'], /^total;dur=[\d.]+$/);
    const broken = await rawSocket(port, handshake('/ws').replace('Version: 13', 'Version: 5'));
    assert.equal((await broken.until('\r\n\r\n')).match(/server-timing/gi).length, 1);
  });

  it('refuses what cannot go in the header', async () => {
    const { app, url } = await serve();
    app.get('/', timings(), ({ state }) => {
      assert.throws(() => state.timings.add('a, b'), /needs a name/);
      assert.throws(() => state.timings.add('a', NaN), /finite/);
      for (const name of [...range(64, (index) => `m${index}`), 'm0']) state.timings.add(name, 1);
      assert.throws(() => state.timings.add('more'), /limit of 64/);
    });
    assert.equal((await request(url, '/')).status, 204);
  });
});

describe('securityHeaders', () => {
  const POLICY = "default-src 'self'; base-uri 'self'; form-action 'self'; frame-ancestors 'self'";
  async function answer(options, headers, path = '/') {
    const { app, url } = await serve(BEHIND_PROXY);
    app.use(securityHeaders(options)).get('/', (ctx) => ctx.state.cspNonce);
    return await request(url, path, { headers });
  }

  it('sets its defaults, also on an error, and HSTS only over TLS', async () => {
    const { headers } = await answer(undefined, OVER_TLS, '/none');
    const expected = {
      'content-security-policy': `${POLICY}; img-src 'self' data:; object-src 'none'`,
      'cross-origin-opener-policy': 'same-origin',
      'cross-origin-resource-policy': 'same-origin',
      'origin-agent-cluster': '?1',
      'referrer-policy': 'same-origin',
      'strict-transport-security': 'max-age=31536000',
      'x-content-type-options': 'nosniff',
      'x-frame-options': 'SAMEORIGIN',
    };
    for (const [name, value] of Object.entries(expected)) assert.equal(headers[name], value);
    assert.equal((await answer()).headers['strict-transport-security'], undefined);
  });

  it('changes, adds and drops directives and headers', async () => {
    const { headers } = await answer({
      contentSecurityPolicy: {
        imgSrc: ['a.example', 'b.example'],
        'Object-Src': false,
        'upgrade-insecure-requests': [],
      },
      reportOnly: true,
      headers: { 'X-Frame-Options': false, 'Permissions-Policy': 'camera=()' },
    });
    assert.equal(
      headers['content-security-policy-report-only'],
      `${POLICY}; img-src a.example b.example; upgrade-insecure-requests`,
    );
    assert.deepEqual([headers['x-frame-options'], headers['permissions-policy']], [undefined, 'camera=()']);
    assert.equal(
      (await answer({ contentSecurityPolicy: false })).headers['content-security-policy'],
      undefined,
    );
  });

  it('gives each request its own nonce', async () => {
    const { app, url } = await serve();
    app.get(
      '/',
      securityHeaders({ nonce: true, contentSecurityPolicy: { 'style-src': "'none'" } }),
      (ctx) => ctx.state.cspNonce,
    );
    const [{ text, headers }, other] = [await request(url, '/'), await request(url, '/')];
    assert.notEqual(text, other.text);
    assert.ok(
      headers['content-security-policy'].endsWith(
        `style-src 'nonce-${text}'; script-src 'self' 'nonce-${text}'`,
      ),
    );
  });

  it('refuses wrong options', () =>
    assertRefuses(securityHeaders, [
      [{ contentSecurityPolicy: "default-src 'self'" }, /object of directives/],
      [{ contentSecurityPolicy: { 'a b': [] } }, /not a directive/],
      [{ contentSecurityPolicy: { 'img-src': 'a; script-src *' } }, /not a source/],
      [{ contentSecurityPolicy: { 'img-src': 'self' } }, /single quotes/],
      [{ headers: { a: true } }, /text or false/],
    ]));
});

describe('when', () => {
  it('runs middleware only if the condition holds, at once or later', async () => {
    const { app, url } = await serve();
    app.use(when((ctx) => ctx.query.has('id'), requestId({ generate: () => 'id' })));
    app.use(
      when(
        async (ctx) => ctx.query.has('stop'),
        () => 'stopped',
      ),
    );
    app.get('/', (ctx) => ctx.state.requestId ?? 'none');
    for (const [query, text] of [
      ['', 'none'],
      ['id', 'id'],
      ['stop', 'stopped'],
    ])
      assert.equal((await request(url, `/?${query}`)).text, text);
    assert.throws(() => when(true, requestId()), { code: 'ERR_INVALID_ARGUMENT' });
  });

  it("lets a route's CORS policy see its preflight", async () => {
    const { app, url } = await serve();
    app.put(
      '/',
      when(() => true, cors()),
      () => 'ok',
    );
    const headers = { origin: 'https://a.example', 'access-control-request-method': 'PUT' };
    assert.equal(
      (await request(url, '/', { method: 'OPTIONS', headers })).headers['access-control-allow-origin'],
      '*',
    );
  });
});
