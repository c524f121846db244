import assert from 'node:assert/strict';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'node:tls';

import { createServer } from 'tidewire';

import { afterTest } from '../support/cleanup.js';
import { handshake } from '../support/clients.js';
import { rawSocket, request } from '../support/http.js';
import { Inbox } from '../support/inbox.js';
import { certificate } from '../support/system.js';

const GET = (path) => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`;

/** Always on Node's back end, which alone has sockets to give. */
async function serveEcho(options, listen) {
  const [app, errors, taken] = [createServer(options), new Inbox(), new Inbox()];
  afterTest(async () => {
    await app.close({ timeout: 0 });
    assert.deepEqual(errors.items, []);
  });
  const echo = (ctx) => {
    const socket = ctx.hijack();
    socket.write('ready\n');
    socket.pipe(socket);
    taken.push(ctx);
  };
  app.on('error', errors.push).handle('/', echo);
  app.post('/read', async (ctx) => (await ctx.bytes(), echo(ctx)));
  return { app, errors, taken, ...(await app.listen(listen)) };
}

describe('hijack', () => {
  for (const [name, head] of [
    ['a request', GET('/')],
    ['a handshake', handshake('/')],
    ['a request whose body was read', 'POST /read HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nab'],
  ]) {
    it(`takes the socket of ${name}, past every HTTP deadline, until the client leaves`, async () => {
      const limits = { keepAliveTimeout: 40, upgradeTimeout: 40, writeTimeout: 40 };
      const { port, taken } = await serveEcho({ limits });
      const socket = await rawSocket(port, head);
      await socket.until('ready\n');
      const ctx = await taken.next();
      const aborts = [];
      ctx.on('abort', (reason) => aborts.push(reason));
      await sleep(150);
      const said = `\0not HTTP\r\n\r\n${GET('/')}${'a'.repeat(300_000)}.`;
      socket.write(said);
      assert.equal(await socket.until('a.'), `ready\n${said}`);
      assert.deepEqual([ctx.done, ctx.signal.aborted], [true, false]);
      socket.end();
      await ctx.closed;
      assert.deepEqual([ctx.signal.aborted, aborts], [true, []]);
    });
  }

  it('keeps what came with a handshake, and what comes before the first read', async () => {
    const { app, port } = await serveEcho();
    const sockets = new Inbox();
    app.get('/idle', (ctx) => sockets.push(ctx.hijack()));
    const early = await rawSocket(port, `${handshake('/')}early`);
    assert.equal(await early.until('early'), 'ready\nearly');
    const client = await rawSocket(port, GET('/idle'));
    const socket = await sockets.next();
    client.write('first');
    while (socket.bytesRead <= GET('/idle').length && socket.readable) await sleep(1);
    assert.equal(String(await once(socket, 'data')), 'first');
    client.resetAndDestroy();
    await new Promise((resolve) => socket.on('close', resolve));
  });

  it('works under TLS, and is told of a shutdown and cut at its deadline', async function () {
    const pem = certificate(this);
    const { app, port, taken } = await serveEcho({}, pem);
    const socket = connect({ port, host: '127.0.0.1', ca: pem.cert }).on('error', () => {});
    afterTest(() => socket.destroy());
    socket.write(GET('/'));
    assert.equal(String(await once(socket, 'data')), 'ready\n');
    const { holdSignal } = await taken.next();
    const closing = app.close({ timeout: 500 });
    await once(holdSignal, 'abort');
    socket.write('still');
    assert.equal(String(await once(socket, 'data')), 'still');
    await Promise.all([closing, new Promise((resolve) => socket.on('close', resolve))]);
  });

  it('destroys the socket of a handler that fails', async () => {
    const { app, port, errors } = await serveEcho();
    app.get('/fail', (ctx) => (ctx.hijack(), ctx.send('second')));
    assert.equal(await (await rawSocket(port, GET('/fail'))).ended, '');
    assert.equal((await errors.next()).code, 'ERR_RESPONSE_ALREADY_WRITTEN');
  });

  it('is refused for a foreign origin, and where the request has no socket to itself', async function () {
    const pem = certificate(this);
    const { app, url, port, errors } = await serveEcho();
    const foreign = await rawSocket(port, handshake('/', 'Origin: https://other.example\r\n'));
    assert.match(await foreign.ended, /^HTTP\/1.1 403/);
    const secure = await app.listen(pem);
    assert.equal((await request(secure.url, '/', { http2: true, ca: pem.cert })).status, 500);
    assert.equal((await app.inject('/')).status, 500);
    assert.equal((await request(url, '/', { method: 'POST', body: 'unread' })).status, 500);
    app.get('/slow', () => sleep(1, 'slow'));
    const pipelined = await rawSocket(port, GET('/slow') + GET('/'));
    assert.match(await pipelined.until('"status":500'), /slowHTTP\/1.1 500/);
    assert.deepEqual(
      (await errors.take(4)).map(({ code }) => code),
      Array(4).fill('ERR_UNSUPPORTED'),
    );
  });
});
