import assert from 'node:assert/strict';

import pino from 'pino';
import { HttpError } from 'tidewire';
import { accessLog, requestId, timeout } from 'tidewire/middleware';

import { sse, websocket } from '../support/clients.js';
import { open, rawSocket, request } from '../support/http.js';
import { deferred, Inbox } from '../support/inbox.js';
import { assertCollected, assertRefuses, BEHIND_PROXY } from '../support/middleware.js';
import { recorder, serve } from '../support/server.js';

async function logged(options, serverOptions) {
  const server = await serve(serverOptions);
  const lines = new Inbox();
  const logger = pino({ base: null, timestamp: false }, { write: lines.push });
  server.app.use(accessLog({ logger, ...options }));
  server.app.get('/last', () => 'last');
  const next = async () => JSON.parse(await lines.next());
  /** Shows that no further line was written. */
  const assertNoMore = async () => {
    await request(server.url, '/last');
    assert.equal((await next()).path, '/last');
  };
  return { ...server, lines, next, assertNoMore };
}

describe('accessLog', () => {
  it('logs an answer', async () => {
    const { app, url, next, assertNoMore } = await logged({
      query: ['page', 'sort'],
      fields: (ctx) => ({ user: ctx.state.user }),
    });
    app.get('/users/{id}', requestId(), (ctx) => (ctx.state.user = 'ada'));
    await request(url, '/users/7?page=2', { headers: { 'user-agent': 'test', 'x-request-id': 'r1' } });
    const { duration, ...line } = await next();
    assert.ok(duration > 0 && duration < 30_000);
    assert.deepEqual(line, {
      level: 30,
      msg: 'request',
      requestId: 'r1',
      method: 'GET',
      path: '/users/7',
      route: 'GET /users/{id}',
      query: { page: '2' },
      status: 200,
      remoteAddress: '127.0.0.1',
      userAgent: 'test',
      user: 'ada',
    });
    await assertNoMore();
  });

  it('logs errors with the status that was sent', async () => {
    const { app, url, next, errors, assertNoMore } = await logged();
    app.get('/fail', () => Promise.reject(new Error('boom')));
    app.get('/teapot', () => Promise.reject(new HttpError(418)));
    app.get('/raw', (ctx) => void ctx.raw.response.writeHead(202).end());
    app.onError((_, ctx) => void (ctx.status === 418 && (ctx.status = 409) && ctx.send('conflict')));
    for (const [path, status, level] of [
      ['/fail', 500, 50],
      ['/teapot', 409, 40],
      ['/none', 404, 40],
      ['/%ff', 400, 40],
      ['/raw', 202, 30],
    ]) {
      assert.equal((await request(url, path)).status, status);
      const line = await next();
      assert.deepEqual([line.status, line.level], [status, level]);
      assert.equal(line.err?.stack.includes('boom'), status === 500 || undefined);
    }
    await errors.next();
    await assertNoMore();
  });

  it('logs a request whose client left, before its handler ends', async () => {
    const { app, port, next, assertNoMore } = await logged();
    const [began, finish] = [deferred(), deferred()];
    app.get('/', () => (began.resolve(), finish));
    const socket = await rawSocket(port, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n');
    await began;
    socket.destroy();
    const line = await next();
    assert.deepEqual(
      [line.msg, line.level, line.status, line.remoteAddress],
      ['request aborted', 40, undefined, '127.0.0.1'],
    );
    finish.resolve('late');
    await assertNoMore();
  });

  it('logs a request whose client left before the log was reached', async () => {
    const { app, port } = await serve();
    const [began, lines] = [deferred(), new Inbox()];
    const wait = async (ctx, next) => (began.resolve(), await ctx.closed, next());
    app.get('/', wait, accessLog({ logger: pino({}, { write: lines.push }) }), () => 'late');
    const socket = await rawSocket(port, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n');
    await began;
    socket.destroy();
    assert.equal(JSON.parse(await lines.next()).msg, 'request aborted');
  });

  it('logs a body that was cut short, and a timeout', async () => {
    const { app, url, next, assertNoMore } = await logged();
    app.get('/stream', async function* (ctx) {
      yield 'some';
      await ctx.closed;
    });
    app.get('/slow', timeout({ duration: 5 }), (ctx) => ctx.closed);
    (await open(url, '/stream')).destroy();
    const cut = await next();
    assert.deepEqual([cut.status, cut.msg], [200, 'request aborted']);
    await request(url, '/slow');
    const slow = await next();
    assert.deepEqual([slow.status, slow.level], [503, 50]);
    assert.match(slow.err.message, /timeout of 5 ms/);
    await assertNoMore();
  });

  it('logs an upgrade or a stream once, as it is accepted, and keeps no context', async () => {
    const { app, url, next, assertNoMore } = await logged();
    const { handlers, opened, closed } = recorder({ open: (_, ctx) => opened.push(new WeakRef(ctx)) });
    app.ws('/ws', handlers).sse('/sse', handlers);
    for (const [connect, path, status, upgrade] of [
      [websocket, '/ws', 101, 'websocket'],
      [sse, '/sse', 200, undefined],
    ]) {
      const client = await connect(url, path);
      const line = await next();
      assert.deepEqual([line.status, line.upgrade], [status, upgrade]);
      await assertCollected(await opened.next());
      client.drop();
      await closed.next();
    }
    await assert.rejects(websocket(url, '/ws', { origin: 'https://other.example' }), { status: 403 });
    assert.equal((await next()).status, 403);
    await assertNoMore();
  });

  it('logs no credentials, and keeps each line whole', async () => {
    const { app, url, lines } = await logged({ query: ['page'] });
    app.post('/{name}', (ctx) => ctx.json());
    const headers = {
      authorization: 'Bearer SECRET',
      cookie: 'a=SECRET',
      referer: 'https://a.example/?t=SECRET',
    };
    await request(url, '/a%0Ab%22?anything=SECRET&page=%0A', { method: 'POST', headers, body: 'SECRET' });
    const line = await lines.next();
    assert.match(line, /^[^\n]*"status":400[^\n]*\n$/);
    assert.doesNotMatch(line, /SECRET/);
  });

  it('logs in spite of a malformed Forwarded header and of fields that throw', async () => {
    const fields = () => assert.fail('no fields');
    const { url, next, errors } = await logged({ fields }, BEHIND_PROXY);
    await request(url, '/last', { headers: { forwarded: '"' } });
    assert.equal((await next()).remoteAddress, '127.0.0.1');
    assert.equal((await errors.next()).message, 'no fields');
  });

  it('answers although the logger throws', async () => {
    const { app, url, errors } = await serve();
    const fail = () => assert.fail('disk full');
    app.get('/', accessLog({ logger: { info: fail, warn: fail, error: fail } }), () => 'ok');
    assert.equal((await request(url, '/')).text, 'ok');
    assert.equal((await errors.next()).message, 'disk full');
  });

  it('refuses wrong options', () =>
    assertRefuses(accessLog, [
      [{}, /logger must be/],
      [{ logger: console, query: [1] }, /query must be/],
      [{ logger: console, fields: {} }, /fields must be a function/],
    ]));
});
