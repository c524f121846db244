import assert from 'node:assert/strict';
import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';

import fc from 'fast-check';
import { HttpError, ServeMux } from 'tidewire';

import { differs } from '../support/differences.js';
import { rawSocket, request } from '../support/http.js';
import { serve } from '../support/server.js';

const describeRoute = (ctx) => ({ pattern: ctx.pattern, ...ctx.params });
const muxOf = (...patterns) =>
  patterns.reduce((mux, pattern) => mux.handle(pattern, describeRoute), new ServeMux());

describe('ServeMux', () => {
  it('picks the most specific pattern, in any order of registration', async () => {
    const patterns = [
      '/',
      '/a/',
      '/a/{$}',
      '/a/b/',
      '/a/b/c',
      'GET /a/b/c',
      'HEAD /a/b/c',
      '/u/{id}',
      '/u/me',
      '/u/{id}/f/{path...}',
      'api.example/a/{rest...}',
    ];
    const cases = [
      ['GET', '/', { pattern: '/' }],
      ['GET', '/a/', { pattern: '/a/{$}' }],
      ['GET', '/a/x/y', { pattern: '/a/' }],
      ['GET', '/a/b/x', { pattern: '/a/b/' }],
      ['GET', '/a/b/c?q=1', { pattern: 'GET /a/b/c' }],
      ['PUT', '/a/b/c', { pattern: '/a/b/c' }],
      ['GET', '/u/me', { pattern: '/u/me' }],
      ['GET', '/u/%6De', { pattern: '/u/me' }],
      ['GET', '/u/a%2fb%2541%C3%A9', { pattern: '/u/{id}', id: 'a/b%41é' }],
      ['GET', '/u/me/f/x/y', { pattern: '/u/{id}/f/{path...}', id: 'me', path: 'x/y' }],
      ['GET', '/u/me/f/', { pattern: '/u/{id}/f/{path...}', id: 'me', path: '' }],
      ['GET', '/a/b/c', { pattern: 'api.example/a/{rest...}', rest: 'b/c' }, 'API.example.:8080'],
      ['GET', '/u/me', { pattern: '/u/me' }, 'api.example'],
    ];
    if (!differs('parser'))
      cases.push(['GET', 'http://api.example/a/z', { pattern: 'api.example/a/{rest...}', rest: 'z' }]);
    for (const order of [patterns, patterns.toReversed()]) {
      const { app, url } = await serve();
      for (const pattern of order) app.handle(pattern, describeRoute);
      for (const [method, path, expected, host = 'other'] of cases) {
        assert.deepEqual((await request(url, path, { method, headers: { host } })).json, expected);
      }
      assert.equal(app.match('head', '/a/b/c').pattern, 'HEAD /a/b/c');
      for (const path of ['/nothing', '/u/']) assert.equal((await request(url, path)).status, 404);
    }
  });

  it('refuses exactly the pairs of which neither is more specific, and otherwise picks that one', () => {
    const path = fc.tuple(
      fc.array(fc.constantFrom('a', 'b', '{}'), { maxLength: 2 }),
      fc.constantFrom('a', '{}', '{...}', '{$}'),
    );
    const pattern = fc
      .tuple(fc.constantFrom('', 'GET ', 'HEAD ', 'PUT '), path)
      .map(([method, [parts, last]]) => {
        return `${method}/${[...parts, last].map((part, i) => part.replace(/^\{(?!\$)/, `{p${i}`)).join('/')}`;
      });
    const paths = (depth) =>
      depth === 0
        ? []
        : [
            '/',
            ...['/a', '/b', '/z'].flatMap((head) => [head, ...paths(depth - 1).map((tail) => head + tail)]),
          ];
    const requests = ['GET', 'HEAD', 'PUT', 'POST'].flatMap((method) =>
      paths(4).map((target) => [method, target]),
    );
    const matched = (text) => {
      const [, method, shape] = /^(\w*) ?(.*)/.exec(text);
      const regexp = new RegExp(
        `^${shape
          .replace('{$}', '')
          .replace(/\{\w+\.\.\.\}/, '.*')
          .replace(/\{\w+\}/g, '[^/]+')}$`,
      );
      return requests.filter(
        ([m, target]) =>
          (!method || m === method || (m === 'HEAD' && method === 'GET')) && regexp.test(target),
      );
    };
    const property = fc.property(pattern, pattern, (a, b) => {
      const [left, right] = [matched(a), matched(b)];
      const both = left.filter((item) => right.includes(item));
      const [aInside, bInside] = [both.length === left.length, both.length === right.length];
      if (both.length > 0 && aInside === bInside)
        return assert.throws(() => muxOf(a, b), { code: 'ERR_ROUTE_CONFLICT' });
      const mux = muxOf(a, b);
      for (const item of [...left, ...right]) {
        assert.equal(
          mux.match(...item).pattern,
          both.includes(item) ? (aInside ? a : b) : left.includes(item) ? a : b,
        );
      }
    });
    fc.assert(property, { numRuns: 600 });
  });

  it('says what is wrong with a pattern or a handler', () => {
    const bad = {
      users: /no path/,
      '': /no path/,
      '/a/:id': /write \{name\}/,
      '/a/*': /write \{name\}/,
      '/a{b}': /whole segment/,
      '/{a...}/b': /goes on/,
      '/{a}/{a}': /twice/,
      '/a//b': /canonical/,
      '/a/../b': /canonical/,
      '/a?b': /query/,
      '/%zz': /percent/,
      'a:80/': /host/,
      '/{__proto__}': /__proto__/,
      'G"T /': /method/,
    };
    for (const [pattern, message] of Object.entries(bad))
      assert.throws(() => muxOf(pattern), { code: 'ERR_INVALID_PATTERN', message }, pattern);
    assert.throws(() => new ServeMux().get('GET /', describeRoute), /method twice/);
    for (const add of [
      (mux) => mux.get('/'),
      (mux) => mux.use('/a', describeRoute),
      (mux) => mux.ws('/', describeRoute),
    ]) {
      assert.throws(() => add(new ServeMux()), { code: 'ERR_INVALID_ARGUMENT' });
    }
  });

  it('redirects to the canonical path, and never to another host', async () => {
    const { app, url } = await serve();
    app.handle('/tree/', describeRoute).handle('/{rest...}', describeRoute);
    const targets = {
      '/a//b?x=%20': '/a/b?x=%20',
      '/a/./b/../c/': '/a/c/',
      '/a/%2e%2E/b%20%3F%2F': '/b%20%3F%2F',
      '/../..': '/',
      '/tree?x': '/tree/?x',
      '//evil.example': '/evil.example',
      '/./\\evil.example': '/%5Cevil.example',
      '//%0d%0ax': '/%0D%0Ax',
    };
    for (const [path, location] of Object.entries(targets)) {
      const { status, headers } = await request(url, path);
      assert.deepEqual([status, headers.location], [301, location]);
    }
    assert.equal((await request(url, '/a//b', { method: 'POST' })).status, 308);
  });

  it('answers 405, HEAD and OPTIONS by itself, and the rest by the default handler', async () => {
    const { app, url } = await serve();
    for (const helper of ['get', 'post', 'put', 'patch', 'delete'])
      app[helper]('/thing', (ctx) => ctx.method);
    app.options('/own', () => 'own').head('/own', () => {});
    const allow = 'DELETE, GET, HEAD, OPTIONS, PATCH, POST, PUT';
    const summary = async (method, path = '/thing') => {
      const { status, headers, text } = await request(url, path, { method });
      return [status, headers.allow, status < 400 ? text : '', status < 400 ? headers['content-length'] : ''];
    };
    assert.deepEqual(await summary('PATCH'), [200, undefined, 'PATCH', '5']);
    assert.deepEqual(await summary('HEAD'), [200, undefined, '', '4']);
    assert.deepEqual(await summary('OPTIONS'), [204, allow, '', undefined]);
    if (!differs('parser')) assert.deepEqual(await summary('OPTIONS', '*'), [204, undefined, '', undefined]);
    assert.deepEqual(await summary('OPTIONS', '/own'), [200, undefined, 'own', '3']);
    assert.deepEqual(await summary('TRACE'), [405, allow, '', '']);
    app.fallback((ctx) => ctx.path);
    assert.deepEqual(await summary('GET', '/else'), [200, undefined, '/else', '5']);
    assert.equal((await summary('TRACE'))[0], 405);
  });

  it('refuses a malformed path or host with 400', async () => {
    const { app, url, port } = await serve();
    app.fallback(() => 'reached');
    for (const path of ['/%zz', '/%ff', ...(differs('parser') ? [] : ['*'])])
      assert.equal((await request(url, path)).status, 400);
    for (const host of ['a b', 'a/b', 'u@a', 'a:99999', '[:::]', 'a..b'])
      assert.match((await request(url, '/', { headers: { host } })).json.detail, /is not a host/);
    if (differs('parser')) return;
    assert.match(
      await (await rawSocket(port, 'GET / HTTP/1.1\r\nHost: a\r\nhOST: b\r\n\r\n')).until('}'),
      /400.*more than one Host/s,
    );
    assert.match(
      await (await rawSocket(port, 'GET / HTTP/1.1\r\n\r\n')).until('}'),
      /400.*Host header is missing/s,
    );
  });

  it('can be mounted as a handler', async () => {
    const { app, url } = await serve();
    app.handle('/v1/', new ServeMux(() => 'inner default').get('/v1/{id}', describeRoute).serve);
    assert.deepEqual((await request(url, '/v1/7')).json, { pattern: 'GET /v1/{id}', id: '7' });
    assert.equal((await request(url, '/v1/7/8')).text, 'inner default');
  });
});

describe('middleware', () => {
  it('runs as an onion of app, groups and route, also when it is added late', async () => {
    const { app, url } = await serve();
    const wrap = (name) => async (_, next) => `${name}(${await next()})`;
    const orgs = app.group('/orgs/{org}/', wrap('orgs'));
    orgs
      .group('/teams')
      .use(wrap('teams'))
      .get('/', () => 'list')
      .get('/{team}', wrap('route'), ({ params }) => params.org + params.team);
    app.get('/plain', () => 'plain');
    assert.equal((await request(url, '/orgs/a/teams')).text, 'orgs(teams(list))');
    app.use(wrap('app'));
    assert.equal((await request(url, '/orgs/a/teams')).text, 'app(orgs(teams(list)))');
    assert.equal((await request(url, '/orgs/a/teams/b')).text, 'app(orgs(teams(route(ab))))');
    assert.equal((await request(url, '/plain')).text, 'app(plain)');
  });

  it('can set headers after next, also on a 404, and can answer in its place', async () => {
    const { app, url } = await serve();
    app.use((ctx, next) =>
      ctx.query.has('stop') ? 'stopped' : next().finally(() => ctx.responseHeaders.set('x-after', 'yes')),
    );
    app.use(async (_, next) => void (await next())).get('/', () => 'answer');
    const [found, missing] = [await request(url, '/'), await request(url, '/missing')];
    assert.deepEqual(
      [found.text, found.headers['x-after'], missing.status, missing.headers['x-after']],
      ['answer', 'yes', 404, 'yes'],
    );
    assert.equal((await request(url, '/?stop')).text, 'stopped');
  });

  for (const [name, careless] of Object.entries({
    plain: (_, next) => void next(),
    async: async (_, next) => void next(),
  })) {
    it(`loses neither answer nor error when ${name} middleware does not wait for next`, async () => {
      const { app, url } = await serve();
      const refuse = () => {
        throw new HttpError(409);
      };
      app
        .use(careless)
        .get('/slow', () => nextTurn('late'))
        .get('/rejects', () => nextTurn().then(refuse))
        .get('/throws', refuse);
      assert.equal((await request(url, '/slow')).text, 'late');
      for (const path of ['/rejects', '/throws', '/missing'])
        assert.equal((await request(url, path)).status, path === '/missing' ? 404 : 409, path);
    });
  }

  it('takes next(error) as a refusal, and reports a next or an answer that comes too late', async () => {
    const { app, url, errors } = await serve();
    app.get(
      '/refused',
      (_, next) => next(Object.assign(new Error('No'), { status: 401, expose: true })),
      assert.fail,
    );
    app.get('/next', (_, next) => void setImmediate(next), assert.fail);
    app.get('/send', (ctx) => void setImmediate(() => ctx.send('late')));
    assert.deepEqual((await request(url, '/refused')).json, {
      title: 'Unauthorized',
      status: 401,
      detail: 'No',
    });
    for (const path of ['/next', '/send']) {
      assert.equal((await request(url, path)).status, 204);
      assert.match((await errors.next()).message, /came after the request had ended/);
    }
  });

  it('frees a returned stream that it replaces, also one that fails meanwhile', async () => {
    const { app, url } = await serve();
    const [failing, unread] = [new PassThrough(), new PassThrough()];
    const closed = once(unread, 'close');
    app.use((_, next) => next().then(() => nextTurn('replaced')));
    app.get('/failing', () => failing.destroy(new Error('early'))).get('/unread', () => unread);
    for (const path of ['/failing', '/unread']) assert.equal((await request(url, path)).text, 'replaced');
    await closed;
  });

  it('can catch an error, and cannot call next twice', async () => {
    const { app, url, errors } = await serve();
    const rescue = async (ctx, next) => {
      try {
        await next();
      } catch {
        ctx.status = 202;
      }
    };
    app.get(
      '/caught',
      (_, next) => next().catch((error) => error.message),
      () => assert.fail('inner'),
    );
    app.get('/quiet', rescue, () => assert.fail('inner'));
    app.get(
      '/twice',
      (_, next) => next().then(next),
      () => 'x',
    );
    assert.equal((await request(url, '/caught')).text, 'inner');
    assert.equal((await request(url, '/quiet')).status, 202);
    assert.deepEqual(
      [(await request(url, '/twice')).status, (await errors.next()).code],
      [500, 'ERR_NEXT_CALLED_TWICE'],
    );
  });
});

describe('errors', () => {
  it("shows an HttpError's message, hides any other, and drops the failed answer's headers", async () => {
    const { app, url, errors } = await serve();
    app.get('/known', () => new HttpError(429, 'Slow down', { headers: { 'Retry-After': '3' } }));
    app.get(
      '/unknown',
      (ctx) => ctx.responseHeaders.merge({ etag: '"1"', 'x-kept': '1' }) && assert.fail('secret'),
    );
    const known = await request(url, '/known');
    assert.deepEqual(
      [known.json, known.headers['retry-after'], known.headers['content-type']],
      [{ title: 'Too Many Requests', status: 429, detail: 'Slow down' }, '3', 'application/problem+json'],
    );
    const { status, text, headers } = await request(url, '/unknown');
    assert.deepEqual(
      [status, text.includes('secret'), headers.etag, headers['x-kept']],
      [500, false, undefined, '1'],
    );
    assert.equal((await errors.next()).message, 'secret');
  });

  it('go to the one error handler, which may decline or fail', async () => {
    const { app, url, errors } = await serve();
    app.get('/', () => Promise.reject('text'));
    app.onError(async (error, ctx) =>
      ctx.path === '/fail'
        ? assert.fail('handler')
        : ctx.path === '/decline'
          ? undefined
          : `${ctx.status} ${error.message}`,
    );
    const first = await request(url, '/');
    assert.deepEqual([first.status, first.text, (await errors.next()).message], [500, '500 text', 'text']);
    assert.match((await request(url, '/missing')).text, /^404 No route/);
    assert.equal((await request(url, '/decline')).json.status, 404);
    assert.deepEqual([(await request(url, '/fail')).status, (await errors.next()).message], [500, 'handler']);
  });
});
