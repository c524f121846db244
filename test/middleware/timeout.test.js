import assert from 'node:assert/strict';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

import { HttpError } from 'tidewire';
import { compress, timeout } from 'tidewire/middleware';

import { sse, websocket } from '../support/clients.js';
import { rawSocket, request } from '../support/http.js';
import { deferred } from '../support/inbox.js';
import { assertRefuses } from '../support/middleware.js';
import { serve } from '../support/server.js';

describe('timeout', () => {
  it('answers by itself, aborts the signal, and ignores the late answer', async () => {
    const { app, url } = await serve();
    const late = deferred();
    app.get('/', timeout({ duration: 10 }), async (ctx) => {
      ctx.responseHeaders.set('cache-control', 'max-age=60');
      await once(ctx.signal, 'abort');
      late.resolve([ctx.signal.reason.code, ctx.send('late')]);
      return 'later';
    });
    const { status, json, headers } = await request(url, '/');
    assert.deepEqual([status, headers['cache-control']], [503, undefined]);
    assert.match(json.detail, /timeout of 10 ms/);
    assert.deepEqual(await late, ['ERR_REQUEST_ABORTED', false]);
  });

  it('answers for a handler that never ends, or that lets the abort through', async () => {
    const { app, url } = await serve();
    app.use(compress({ threshold: 0 }), timeout({ duration: 10, status: 504 }));
    app.get('/never', () => deferred()).get('/abort', ({ signal }) => sleep(60_000, 'late', { signal }));
    for (const path of ['/never', '/abort'])
      assert.equal((await request(url, path, { headers: { 'accept-encoding': 'gzip' } })).status, 504);
  });

  it('answers while a body is still awaited, and refuses a slow upgrade', async () => {
    const { app, url, port } = await serve();
    app.use(timeout({ duration: 10 })).post('/', (ctx) => ctx.text());
    app.ws('/', (ctx, next) => once(ctx.signal, 'abort').then(() => next()), {
      open: () => assert.fail('opened'),
    });
    const socket = await rawSocket(port, 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf');
    assert.match(await socket.until('\r\n'), /^HTTP\/1.1 503/);
    await assert.rejects(websocket(url, '/'), { status: 503 });
  });

  it("still reports the handler's own late failure", async () => {
    const { app, url, errors } = await serve();
    app.get('/', timeout({ duration: 5 }), (ctx) =>
      once(ctx.signal, 'abort').then(() => assert.fail('late')),
    );
    await request(url, '/');
    assert.equal((await errors.next()).message, 'late');
  });

  it('lets onError answer in any way, and then aborts the handler', async () => {
    async function* page() {
      yield 'too ';
      yield await sleep(1, 'slow');
    }
    for (const respond of [
      () => 'too slow',
      () => sleep(1, 'too slow'),
      (ctx) => void ctx.send('too slow'),
      (ctx) => void ctx.stream(page()),
      page,
    ]) {
      const { app, url } = await serve();
      const [seen, late] = [[], deferred()];
      app.use(compress({ threshold: 0 })).onError((error, ctx) => (seen.push(error.status), respond(ctx)));
      app
        .group('/api')
        .onError(() => void seen.push('group'))
        .get('/slow', timeout({ duration: 5, status: 504 }), async (ctx) => {
          await once(ctx.signal, 'abort');
          late.resolve(ctx.send('late'));
        });
      const answer = await fetch(`${url}/api/slow`, { headers: { connection: 'close' } });
      assert.deepEqual(
        [answer.status, await answer.text(), seen, await late],
        [504, 'too slow', ['group', 504], false],
      );
    }
  });

  it('drops what the handler returns while onError is still at work', async () => {
    const { app, url } = await serve();
    const result = deferred();
    app.get('/', timeout({ duration: 5 }), () => result);
    app.onError(async () => {
      result.resolve('late');
      await sleep(1);
      throw new HttpError(504, 'translated');
    });
    const { status, json } = await request(url, '/');
    assert.deepEqual([status, json.detail], [504, 'translated']);
  });

  it('keeps its status from a handler that ends while onError is at work', async () => {
    const { app, url } = await serve();
    const result = deferred();
    app.get('/', timeout({ duration: 5 }), (ctx) => result.then(() => (ctx.status = 201)));
    app.onError(() => sleep(1, 'too slow', result.resolve()));
    const { status, text } = await request(url, '/');
    assert.deepEqual([status, text], [503, 'too slow']);
  });

  it('answers once, by the shortest of several', async () => {
    const { app, url } = await serve();
    const [short, long] = [timeout({ duration: 5, status: 504 }), timeout({ duration: 10_000 })];
    const slow = (ctx) => once(ctx.signal, 'abort');
    app.get('/outer', short, long, slow).get('/inner', long, short, slow).get('/both', short, short, slow);
    for (const path of ['/outer', '/inner', '/both']) assert.equal((await request(url, path)).status, 504);
  });

  it('leaves streams and connections alone', async () => {
    const { app, url } = await serve();
    async function* slowly() {
      yield await sleep(30, 'a');
      yield await sleep(10, 'b');
    }
    const hold = async (ctx, conn) => void conn.send(String(await sleep(30).then(() => ctx.signal.aborted)));
    app.use(timeout({ duration: 5 }));
    app.get('/returned', slowly).get('/awaited', (ctx) => ctx.stream(slowly()));
    app.get('/ws', (ctx) => hold(ctx, ctx.upgrade())).get('/sse', (ctx) => hold(ctx, ctx.sse()));
    for (const path of ['/returned', '/awaited']) assert.equal((await request(url, path)).text, 'ab');
    for (const client of [await websocket(url, '/ws'), await sse(url, '/sse')])
      assert.equal(await client.messages.next(), 'false');
  });

  it('leaves no timer after an answer, or after the client has left', async () => {
    const { app, url, port } = await serve();
    const began = deferred();
    app
      .use(timeout())
      .get('/', () => 'ok')
      .get('/never', () => (began.resolve(), deferred()));
    assert.equal((await request(url, '/')).text, 'ok');
    await rawSocket(port, 'GET /never HTTP/1.1\r\nHost: a\r\n\r\n');
    await began;
  });

  it('refuses wrong options', () =>
    assertRefuses(timeout, [
      [{ duration: 0 }, /duration/],
      [{ status: 200 }, /status/],
      [5000, /takes an object/],
    ]));
});
