import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import http from 'node:http';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';

import express from 'express';
import session from 'express-session';
import helmet from 'helmet';
import { Hono } from 'hono';
import { setCookie } from 'hono/cookie';
import { streamSSE } from 'hono/streaming';
import { createServer, HttpError } from 'tidewire';
import { fromConnect, fromFetch } from 'tidewire/http';

import { afterTest } from '../support/cleanup.js';
import { sse, websocket } from '../support/clients.js';
import { differs } from '../support/differences.js';
import { open, rawSocket, request } from '../support/http.js';
import { deferred, Inbox } from '../support/inbox.js';
import { serve } from '../support/server.js';
import { certificate } from '../support/system.js';

const sessions = (options) =>
  fromConnect(session({ secret: 'test', resave: false, saveUninitialized: false, ...options }));
const count = (ctx) => {
  const { session } = ctx.raw.request;
  ctx.responseHeaders.add('set-cookie', 'own=1');
  return { visits: (session.visits = (session.visits ?? 0) + 1) };
};
const cookieOf = ({ headers }) => headers['set-cookie'].map((line) => line.split(';')[0]).join('; ');

describe('fromConnect', () => {
  it("puts helmet's headers on answers, errors, streams and upgrades", async () => {
    const { app, url } = await serve();
    app.use(fromConnect(helmet()));
    app.get('/', (ctx) => (ctx.responseHeaders.set('x-frame-options', 'DENY'), 'ok'));
    app.ws('/live', {}).sse('/events', {});
    const answers = [
      await request(url, '/'),
      await request(url, '/none'),
      await sse(url, '/events'),
      await websocket(url, '/live'),
    ];
    for (const { headers } of answers) assert.match(headers['content-security-policy'], /default-src 'self'/);
    assert.deepEqual([answers[0].text, answers[0].headers['x-frame-options']], ['ok', 'DENY']);
  });

  it('keeps an express-session across requests and into an upgrade', async () => {
    const { app, url } = await serve();
    app.use(sessions()).get('/', count);
    app.get('/stream', (ctx) => Readable.from(['visits ', String(count(ctx).visits)]));
    app.ws('/live', { open: (conn, ctx) => conn.send(String(ctx.raw.request.session.visits)) });
    const cookie = cookieOf(await request(url, '/'));
    assert.match(cookie, /^own=1; connect\.sid=/);
    const headers = { cookie };
    assert.deepEqual((await request(url, '/', { headers })).json, { visits: 2 });
    assert.equal((await request(url, '/stream', { headers })).text, 'visits 3');
    assert.equal(await (await websocket(url, '/live', { headers })).messages.next(), '3');
    assert.equal(await (await websocket(url, '/live')).messages.next(), 'undefined');
  });

  it('keeps an express-session over TLS, with a secure cookie', async function () {
    const pem = certificate(this);
    const { app, url } = await serve({}, pem);
    app.use(sessions({ cookie: { secure: true } })).get('/', count);
    for (const http2 of differs('versions') ? [false] : [false, true]) {
      const first = await request(url, '/', { ca: pem.cert, http2 });
      assert.deepEqual(
        (await request(url, '/', { ca: pem.cert, http2, headers: { cookie: cookieOf(first) } })).json,
        { visits: 2 },
      );
    }
  });

  it("adds the cookies and Vary of the raw response and of an error to the context's", async function () {
    const pem = certificate(this);
    const { app, url } = await serve({}, pem);
    // The last of a name counts, so the repeat must stay.
    const own = ['own=1', 'own=2', 'own=1'];
    app.use(
      fromConnect(
        (_, response, next) => (response.set({ 'set-cookie': ['raw=1', 'raw=2'], vary: 'Origin' }), next()),
      ),
    );
    app.use((ctx, next) => (ctx.responseHeaders.set('set-cookie', own).set('vary', 'Cookie'), next()));
    app.onError((_, ctx) => (ctx.query.has('replace') ? new HttpError(403) : undefined));
    app.get('/', () => 'ok').get('/stream', () => Readable.from(['ok']));
    app.get('/error', () => {
      throw new HttpError(401, 'no', { headers: { 'set-cookie': ['error=1', 'error=2'], vary: 'Accept' } });
    });
    for (const http2 of differs('versions') ? [false] : [false, true]) {
      for (const path of ['/', '/stream', '/error', '/error?replace']) {
        const { headers } = await request(url, path, { ca: pem.cert, http2 });
        const failed = path.startsWith('/error');
        assert.deepEqual(
          headers['set-cookie'],
          ['raw=1', 'raw=2', ...own, ...(failed ? ['error=1', 'error=2'] : [])],
          path,
        );
        assert.equal(headers.vary, failed ? 'Origin, Accept, Cookie' : 'Origin, Cookie', path);
      }
    }
  });

  it('runs under inject', async () => {
    const app = createServer();
    afterTest(() => app.close());
    app.use(fromConnect(helmet()), sessions({ cookie: { secure: true } }), fromConnect(express.json()));
    app.get('/', count).post('/', (ctx) => [ctx.raw.request.body, ctx.raw.request.socket.remoteAddress]);
    app.get(
      '/own',
      fromConnect((_, response) => response.status(418).write('a', () => response.end('b'))),
    );
    const first = await app.inject('https://app.example/');
    assert.match(first.headers.get('content-security-policy'), /default-src 'self'/);
    const cookie = cookieOf({ headers: { 'set-cookie': first.headers.getSetCookie() } });
    assert.match(cookie, /^own=1; connect\.sid=/);
    assert.deepEqual(await first.json(), { visits: 1 });
    assert.deepEqual(await (await app.inject('https://app.example/', { headers: { cookie } })).json(), {
      visits: 2,
    });
    const posted = await app.inject('/', { json: { a: 1 }, remoteAddress: '192.0.2.1' });
    assert.deepEqual(await posted.json(), [{ a: 1 }, '192.0.2.1']);
    const own = await app.inject('/own');
    assert.deepEqual([own.status, await own.text()], [418, 'ab']);
  });

  it('lets middleware answer by itself, now or later, also in place of an upgrade', async () => {
    const { app, url } = await serve();
    const statuses = new Inbox();
    const refuse = (response) => response.writeHead(401, { 'www-authenticate': 'Basic' }).end('no');
    app.use(async (ctx, next) => (await next(), statuses.push(ctx.status)));
    app.use(
      fromConnect((request, response) =>
        request.url.endsWith('now') ? refuse(response) : setImmediate(refuse, response),
      ),
    );
    app.get('/{when}', () => assert.fail('reached')).ws('/{when}', { open: () => assert.fail('reached') });
    for (const path of ['/now', '/later']) {
      const { status, text } = await request(url, path);
      assert.deepEqual([status, text], [401, 'no']);
      await assert.rejects(websocket(url, path), { status: 401, message: 'no' });
      assert.deepEqual(await statuses.take(2), [401, 401]);
    }
  });

  it('ends the chain when the client leaves a middleware that hangs', async () => {
    const { app, port } = await serve();
    const [arrived, ended] = [new Inbox(), new Inbox()];
    app.use(
      async (_, next) => (await next(), ended.push()),
      fromConnect((_request, _response, next) => arrived.push(next)),
    );
    let reached = 0;
    app.get('/', () => void reached++);
    const socket = await rawSocket(port, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n');
    const next = await arrived.next();
    socket.destroy();
    await ended.next();
    next();
    assert.equal(reached, 0);
  });

  it('hands errors to the error handlers, with their status', async () => {
    const { app, url, errors } = await serve();
    const error = (members) => Object.assign(new Error('inner'), members);
    const cases = {
      next: [500, (_q, _s, next) => setImmediate(next, error())],
      text: [500, (_q, _s, next) => next('inner')],
      throws: [500, () => assert.fail('inner')],
      rejects: [500, () => Promise.reject(error())],
      status: [
        401,
        (_q, _s, next) => next(error({ statusCode: 401, headers: { 'www-authenticate': 'Bearer' } })),
      ],
    };
    for (const [name, [status, middleware]] of Object.entries(cases)) {
      app
        .get(`/${name}`, fromConnect(middleware), () => 'reached')
        .ws(`/${name}`, fromConnect(middleware), {});
      const answer = await request(url, `/${name}`);
      assert.deepEqual([answer.status, answer.text.includes('inner')], [status, false], name);
      await assert.rejects(websocket(url, `/${name}`), { status });
      if (status === 500)
        assert.deepEqual(
          (await errors.take(2)).map(({ message }) => message),
          ['inner', 'inner'],
        );
      else assert.equal(answer.headers['www-authenticate'], 'Bearer');
    }
    app.get(
      '/twice',
      fromConnect((_q, _s, next) => (next(), next(), next(error()))),
      () => 'once',
    );
    assert.deepEqual([(await request(url, '/twice')).text, (await errors.next()).message], ['once', 'inner']);
    assert.throws(() => fromConnect((a, b, c, d) => d(a, b, c)), /use onError/);
  });

  it("runs Express's body parser, and keeps a middleware's async context and status", async () => {
    const { app, url } = await serve();
    const storage = new AsyncLocalStorage();
    app.use(
      fromConnect(express.json()),
      fromConnect((_, response, next) => (response.status(202), storage.run('kept', next))),
    );
    app.post('/', (ctx) => [ctx.raw.request.body, storage.getStore()]);
    const post = (body) =>
      request(url, '/', { method: 'POST', body, headers: { 'content-type': 'application/json' } });
    const { status, json } = await post('{"a":1}');
    assert.deepEqual([status, json], [202, [{ a: 1 }, 'kept']]);
    assert.equal((await post('{')).status, 400);
  });

  it('offers the common members of Express', async () => {
    const { app, url } = await serve({ trustProxy: 'loopback' });
    const routes = {
      about: (q, s) =>
        s
          .status(429)
          .set({ a: '1' })
          .header('b', s.get('a'))
          .send([q.ip, q.protocol, q.hostname, q.path, q.query, q.get('X-A'), q.originalUrl]),
      page: (_, s) => s.send('<p>'),
      bytes: (_, s) => s.send(Buffer.from('a')),
      status: (_, s) => s.sendStatus(403),
      away: (_, s) => s.redirect('/a b'),
    };
    app.use(fromConnect((request, response) => routes[request.path.slice(1)](request, response)));
    const headers = {
      'x-forwarded-for': '192.0.2.1',
      'x-forwarded-proto': 'https',
      'x-forwarded-host': 'app.example',
      'x-a': 'a',
    };
    const about = await request(url, '/about?x=1', { headers });
    assert.deepEqual(
      [about.status, about.headers.b, about.json],
      [429, '1', ['192.0.2.1', 'https', 'app.example', '/about', { x: '1' }, 'a', '/about?x=1']],
    );
    assert.equal((await request(url, '/page')).headers['content-type'], 'text/html; charset=utf-8');
    assert.equal((await request(url, '/bytes')).text, 'a');
    assert.equal((await request(url, '/status')).text, 'Forbidden');
    const away = await request(url, '/away');
    assert.deepEqual([away.status, away.headers.location], [302, '/a%20b']);
  });
});

describe('fromFetch', () => {
  async function mounted(options) {
    const [served, hono] = [await serve(options), new Hono()];
    served.app.handle('/api/', fromFetch(hono, { stripPrefix: true }));
    return { ...served, hono };
  }

  it('mounts a Hono app with or without its prefix', async () => {
    const { app, url, hono } = await mounted();
    hono.get('/users/:id', (c) =>
      c.json([c.req.param('id'), c.req.url, c.req.header('x-a'), c.env?.org], 201),
    );
    hono.get('/whole/a', (c) => c.text('whole'));
    app.handle('/whole/', fromFetch(hono.fetch));
    app.group('/orgs/{org}').handle(
      '/{rest...}',
      fromFetch((request, ctx) => hono.fetch(request, ctx.params), { stripPrefix: true }),
    );
    const { status, json } = await request(url, '/%61pi/users/a%2Fb?q=1', { headers: { 'x-a': '1' } });
    assert.deepEqual([status, json], [201, ['a/b', `${url}/users/a%2Fb?q=1`, '1', null]]);
    assert.equal((await request(url, '/orgs/acme/users/1')).json[3], 'acme');
    assert.equal((await request(url, '/whole/a')).text, 'whole');
    assert.equal((await request(url, '/api/users/1', { method: 'HEAD' })).status, 201);
    assert.equal((await request(url, '/api/none')).text, '404 Not Found');
    assert.equal((await request(url, '/api/a', { method: 'TRACE' })).status, 501);
  });

  it('shows the app no other path than the one that was routed', async () => {
    const { app, url } = await serve();
    app.handle(
      '/open/',
      fromFetch((request) => new Response(new URL(request.url).pathname)),
    );
    assert.equal((await request(url, '/open/..\\admin')).text, '/open/..%5Cadmin');
    assert.equal((await request(url, '/open/..#')).text, '/open/..%23');
    assert.equal((await request(url, '/open/a', { headers: { host: '1.2.3.4.5' } })).status, 400);
  });

  it('keeps every cookie and Vary, those of our middleware too', async () => {
    const { app, url, hono } = await mounted();
    app.use((ctx, next) => (ctx.responseHeaders.merge({ 'set-cookie': 'own=1', vary: 'Cookie' }), next()));
    hono.get('/', (c) => {
      setCookie(c, 'a', '1', { expires: new Date(0) });
      setCookie(c, 'b', '2');
      return c.body(null, 204, { vary: 'Accept' });
    });
    const { headers } = await request(url, '/api/');
    assert.deepEqual(headers['set-cookie'], [
      'own=1',
      'a=1; Path=/; Expires=Thu, 01 Jan 1970 00:00:00 GMT',
      'b=2; Path=/',
    ]);
    assert.equal(headers.vary, 'Accept, Cookie');
  });

  it('streams both ways at once', async () => {
    const { url, hono } = await mounted();
    hono.post('/echo', (c) => c.body(c.req.raw.body));
    const outgoing = http.request(`${url}/api/echo`, { method: 'POST', agent: false });
    afterTest(() => outgoing.destroy());
    outgoing.write('one');
    const [response] = await once(outgoing, 'response');
    assert.equal(String(await once(response, 'data')), 'one');
    outgoing.end('two');
    const [[last]] = await Promise.all([once(response, 'data'), once(response, 'end')]);
    assert.equal(String(last), 'two');
  });

  it('aborts the signal and cancels the body when the client leaves', async () => {
    const { url, hono } = await mounted();
    const [aborted, cancelled] = [deferred(), deferred()];
    hono.get('/events', (c) => {
      c.req.raw.signal.addEventListener('abort', aborted.resolve);
      return streamSSE(c, async (stream) => {
        stream.onAbort(cancelled.resolve);
        await stream.writeSSE({ data: 'hello' });
        await cancelled;
      });
    });
    const client = await sse(url, '/api/events');
    assert.equal(await client.messages.next(), 'hello');
    globalThis.gc();
    client.drop();
    assert.equal((await aborted).target.reason.code, 'ERR_REQUEST_ABORTED');
    await cancelled;
  });

  it('holds the body to its limit, and shares one that middleware has read', async () => {
    const { app, url, hono } = await mounted({ limits: { maxBodySize: 10 } });
    app.use(async (ctx, next) => (ctx.query.has('read') && (await ctx.text()), next()));
    hono.onError((_, c) => c.text('failed', 500)).post('/', async (c) => c.text(await c.req.text()));
    hono.post('/unread', async (c) => (await c.req.raw.body.cancel(), c.text('unread')));
    const post = (path, body) => request(url, path, { method: 'POST', body });
    assert.equal((await post('/api/', 'a'.repeat(11))).status, 413);
    assert.equal((await post('/api/?read', 'body')).text, 'body');
    assert.equal((await post('/api/?read', '')).status, 200);
    assert.equal((await post('/api/unread', 'body')).text, 'unread');
  });

  it('describes a compressed body as the app gets it', async () => {
    const { app, url, hono } = await mounted();
    app.use(async (ctx, next) => (ctx.query.has('read') && (await ctx.text()), next()));
    hono.post('/', async (c) =>
      c.json([
        c.req.header('content-encoding'),
        c.req.header('content-length'),
        (await c.req.arrayBuffer()).byteLength,
      ]),
    );
    const body = gzipSync('a'.repeat(1000));
    const post = async (path) =>
      (await request(url, path, { method: 'POST', body, headers: { 'content-encoding': 'gzip' } })).json;
    assert.deepEqual(await post('/api/'), ['gzip', String(body.length), body.length]);
    assert.deepEqual(await post('/api/?read'), [null, '1000', 1000]);
  });

  it('frees an answer that is replaced, and names what is no answer', async () => {
    const { app, url, errors } = await serve();
    const cancelled = deferred();
    const endless = fromFetch(
      () => new Response(new ReadableStream({ cancel: () => cancelled.resolve('freed') }), { status: 201 }),
    );
    app.get('/', async (ctx, next) => (await next(), `was ${ctx.status}`), endless);
    app.get(
      '/nothing',
      fromFetch(() => {}),
    );
    assert.deepEqual([(await request(url, '/')).text, await cancelled], ['was 201', 'freed']);
    assert.equal((await open(url, '/nothing')).statusCode, 500);
    assert.match((await errors.next()).message, /must return a Response/);
    assert.throws(() => fromFetch({}), /fetch method/);
    assert.throws(() => fromFetch(fetch, { stripPrefix: '/a' }), /stripPrefix/);
  });
});
