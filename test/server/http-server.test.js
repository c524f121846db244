import assert from 'node:assert/strict';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect as connectHttp2 } from 'node:http2';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { connect as connectTls } from 'node:tls';

import express from 'express';
import Fastify from 'fastify';
import { cors, createServer, Hub } from 'tidewire';
import { WebSocketServer } from 'ws';

import { afterTest } from '../support/cleanup.js';
import { handshake, sse, websocket } from '../support/clients.js';
import { differs, itUnless } from '../support/differences.js';
import { open, rawSocket, request } from '../support/http.js';
import { deferred, Inbox, range } from '../support/inbox.js';
import { captureConsole, serve } from '../support/server.js';
import { certificate, tempFolder } from '../support/system.js';

const GET = 'GET / HTTP/1.1\r\nHost: a\r\n\r\n';
const H2C = { connection: 'Upgrade, HTTP2-Settings', upgrade: 'h2c', 'http2-settings': '' };
const echo = { message: (conn, data) => conn.send(data) };

describe('HttpServer', () => {
  it('serves on several listeners: plain, TLS with HTTP/2, and TLS without', async function () {
    const pem = certificate(this);
    const paths = Object.fromEntries(['cert', 'key'].map((name) => [name, join(tempFolder(), name)]));
    for (const name of ['cert', 'key']) writeFileSync(paths[name], pem[name]);
    const { app, url } = await serve();
    const announced = new Inbox();
    app.on('listening', announced.push).get('/', (ctx) => `${ctx.httpVersion} ${ctx.secure}`);
    const both = await app.listen(paths);
    const old = await app.listen({ ...pem, http2: false });

    const ca = pem.cert;
    assert.deepEqual([announced.items, app.addresses.length], [[both, old], 3]);
    assert.equal((await request(url, '/')).text, '1.1 false');
    if (!differs('versions'))
      assert.equal((await request(both.url, '/', { ca, http2: true })).text, '2.0 true');
    for (const secure of [both, old]) assert.equal((await request(secure.url, '/', { ca })).text, '1.1 true');
    const socket = connectTls({ host: old.host, port: old.port, ca, ALPNProtocols: ['h2', 'http/1.1'] }).on(
      'error',
      () => {},
    );
    await once(socket, 'secureConnect');
    assert.equal(socket.destroy().alpnProtocol, differs('versions') ? false : 'http/1.1');
  });

  it('says listening only once it is bound', async () => {
    const { app, port } = await serve();
    app.on('listening', () => assert.fail('not bound'));
    await assert.rejects(app.listen({ port }), { code: 'EADDRINUSE' });
    assert.equal(app.addresses.length, 1);
  });

  it('names a wrong option', async () => {
    const wrong = [
      [{ limit: {} }, /no option "limit"/],
      [{ limits: { maxBody: 1 } }, /maxBodySize/],
      [{ limits: { closeTimeout: 0 } }, /limits.closeTimeout/],
      [{ limits: { maxMessageSize: 2 ** 32 } }, /maxMessageSize/],
      [{ slowReader: 'wait' }, /close, drop/],
      [{ perMessageDeflate: { level: '9' } }, /level/],
    ];
    for (const [options, message] of wrong)
      assert.throws(() => createServer(options), { code: 'ERR_INVALID_OPTION', message });
    for (const [options, message] of [
      [8080, /port: 8080/],
      [{ port: -1 }, /port/],
      [{ cert: 'c' }, /key is missing/],
      [{ cert: 'nowhere', key: 'k' }, /"nowhere".*ENOENT/],
    ]) {
      await assert.rejects(createServer().listen(options), { code: 'ERR_INVALID_OPTION', message });
    }
  });

  it('announces connections, and survives its own listeners', async () => {
    const { app, url, errors } = await serve();
    const logged = captureConsole();
    app.ws('/', echo).on('connection', (conn) => assert.fail(conn.transport));
    app.once('error', async () => assert.fail('in the error listener'));
    await websocket(url, '/');
    assert.deepEqual(
      [(await errors.next()).message, (await logged.next()).message],
      ['websocket', 'in the error listener'],
    );
  });

  for (const secure of [false, true]) {
    describe(secure ? 'under TLS' : 'on plain TCP', () => {
      async function start(test, limits) {
        const pem = secure ? certificate(test) : undefined;
        const server = await serve({ limits }, pem);
        const talk = async (text) => {
          if (!secure) return await (await rawSocket(server.port, text)).ended;
          const socket = connectTls({ host: server.host, port: server.port, ca: pem.cert });
          socket.write(text);
          return String(await buffer(socket));
        };
        return { ...server, talk, ca: pem?.cert };
      }

      it('ignores an offer of h2c, and still gets the body', async function () {
        const { app, url, ca } = await start(this);
        app.post('/', async (ctx) => (await ctx.text()).length);
        assert.equal(
          (await request(url, '/', { method: 'POST', headers: H2C, body: 'x'.repeat(200_000), ca })).json,
          200_000,
        );
      });

      itUnless('parser')('refuses a head that is too large or too slow, naming the limit', async function () {
        const { talk, port } = await start(this, { maxHeaderSize: 1024, headersTimeout: 200 });
        assert.match(
          await talk(`GET / HTTP/1.1\r\nX: ${'x'.repeat(2000)}`),
          /^HTTP\/1.1 431.*maxHeaderSize of 1024/s,
        );
        assert.match(await talk('GET / HTTP/1.1\r\n'), /^HTTP\/1.1 408.*headersTimeout is 200 ms/s);
        assert.match(await (await rawSocket(port)).ended, secure ? /^$/ : /408/);
      });

      itUnless('options')('closes an idle connection, but not one that awaits its answer', async function () {
        const { app, talk } = await start(this, { keepAliveTimeout: 100 });
        const [entered, release] = [deferred(), deferred()];
        app.get('/', () => 'quick').get('/slow', () => entered.resolve() ?? release);
        const slow = talk(GET.replace('/', '/slow'));
        await entered;
        for (let i = 0; i < 2; i++) assert.match(await talk(GET), /keep-alive.*quick$/s);
        release.resolve('patient');
        assert.match(await slow, /patient$/);
      });
    });
  }

  itUnless('versions')(
    'closes an idle HTTP/2 session, and does not take a reset upload for a whole one',
    async function () {
      const pem = certificate(this);
      const { app, url } = await serve({ limits: { keepAliveTimeout: 200 } }, pem);
      const [entered, outcome] = [deferred(), deferred()];
      app.post(
        '/',
        (ctx) => entered.resolve() ?? ctx.text().then(outcome.resolve, ({ code }) => outcome.resolve(code)),
      );
      const session = connectHttp2(url, { ca: pem.cert });
      const stream = session.request({ ':method': 'POST' }).on('error', () => {});
      stream.write('part');
      await entered;
      stream.destroy(new Error('gone'));
      assert.equal(await outcome, 'ERR_REQUEST_ABORTED');
      await once(session, 'goaway');
    },
  );

  itUnless('versions')('serves hundreds of large answers at once on one HTTP/2 session', async function () {
    const pem = certificate(this);
    const { app, url } = await serve({}, pem);
    app.get('/', () => Buffer.alloc(200_000));
    const session = connectHttp2(url, { ca: pem.cert, maxSessionMemory: 200 });
    afterTest(() => session.destroy());
    const bodies = await Promise.all(range(200, () => buffer(session.request())));
    assert.deepEqual(new Set(bodies.map(({ length }) => length)), new Set([200_000]));
  });

  describe('close', () => {
    it('lets requests finish, releases held ones, and drops idle sockets', async () => {
      const { app, url, port } = await serve();
      const [entered, events] = [new Inbox(), []];
      app.on('closing', () => events.push('closing')).on('close', () => events.push('close'));
      app.get('/', () => 'x').get('/large', () => Buffer.alloc(30_000_000));
      app.get(
        '/held',
        (ctx) => entered.push() ?? once(ctx.holdSignal, 'abort').then(() => `released ${ctx.signal.aborted}`),
      );
      const idle = [await rawSocket(port), await rawSocket(port, GET)];
      await idle[1].until(/x$/);
      const large = await open(url, '/large');
      const held = request(url, '/held', { headers: { connection: 'keep-alive' } });
      await entered.next();

      const closing = app.close({ timeout: 60_000 });
      assert.equal(app.close(), closing);
      assert.deepEqual([(await held).text, (await held).headers.connection], ['released false', 'close']);
      await assert.rejects(request(url, '/'), { code: 'ECONNREFUSED' });
      assert.equal((await buffer(large)).length, 30_000_000);
      await Promise.all([closing, ...idle.map((socket) => socket.ended)]);
      assert.deepEqual(events, ['closing', 'close']);
      await assert.rejects(app.listen(), { code: 'ERR_SERVER_CLOSED' });
    });

    it('ends the reads that were given a context, when its client leaves and when the server closes', async () => {
      const { app, url, port } = await serve();
      const hub = new Hub();
      afterTest(() => hub.close());
      const [entered, ended] = [new Inbox(), new Inbox()];
      app.get('/', async (ctx) => {
        const read = () => hub.read('t', { wait: 60_000, signal: ctx });
        const together = [read(), read()];
        entered.push();
        const batches = [...(await Promise.all(together)), await read()];
        ended.push(batches.map(({ messages }) => messages.length));
        return 'released';
      });
      const leaver = await rawSocket(port, GET);
      await entered.next();
      leaver.destroy();
      assert.deepEqual(await ended.next(), [0, 0, 0]);

      const held = request(url, '/');
      await entered.next();
      await app.close({ timeout: 60_000 });
      assert.deepEqual([(await held).text, await ended.next()], ['released', [0, 0, 0]]);
    });

    it('cuts off at the deadline what does not end, and turns new connections away meanwhile', async function () {
      const pem = certificate(this);
      const { app, url, port } = await serve();
      const tls = await app.listen(pem);
      const signals = new Inbox();
      const hang = (ctx) => new Promise(() => signals.push(ctx.signal));
      app.get('/hang', hang).sse('/', { open: assert.fail }).ws('/', {});
      const stuck = [
        request(url, '/hang'),
        request(tls.url, '/hang', { http2: !differs('versions'), ca: pem.cert }),
        websocket(url, '/hang'),
      ];
      for (const attempt of stuck) attempt.catch(() => {});
      const [late, lateUpgrade, shaking] = [
        await rawSocket(port),
        await rawSocket(port),
        await rawSocket(tls.port),
      ];
      const waiting = await signals.take(3);

      const closing = app.close({ timeout: 300 });
      late.write(GET);
      lateUpgrade.write(handshake('/'));
      assert.match(await late.ended, /^HTTP\/1.1 200.*"code":1012/s);
      assert.match(await lateUpgrade.ended, /^HTTP\/1.1 503/);
      await Promise.all([closing, shaking.ended]);
      assert.deepEqual(
        waiting.map((signal) => signal.aborted),
        [true, true, true],
      );
    });

    it('leaves no listener if it comes during listen', async () => {
      const app = createServer();
      const refused = assert.rejects(app.listen(), { code: 'ERR_SERVER_CLOSED' });
      await app.close();
      await refused;
    });
  });

  describe('attach', () => {
    const OWNERS = {
      async Express() {
        const server = express()
          .use(express.text())
          .all('/{*path}', (req, res) => res.send(`owner${req.body ?? ''}`))
          .listen(0, '127.0.0.1');
        await once(server, 'listening');
        afterTest(() => server.close().closeAllConnections());
        return server;
      },
      async Fastify() {
        const fastify = Fastify({ forceCloseConnections: true }).all(
          '/*',
          async (req) => `owner${req.body ?? ''}`,
        );
        await fastify.listen({ port: 0, host: '127.0.0.1' });
        afterTest(() => fastify.close());
        return fastify.server;
      },
    };

    for (const [name, startOwner] of Object.entries(OWNERS)) {
      it(`shares a server with ${name}, and leaves it running`, async () => {
        const server = await startOwner();
        const url = `http://127.0.0.1:${server.address().port}`;
        const app = createServer().use(cors()).attach(server);
        afterTest(() => app.close());
        app
          .get('/ours', () => 'ours')
          .put('/ours', (ctx) => ctx.text())
          .ws('/live', echo)
          .sse('/events', {});
        const text = async (path, options) => (await request(url, path, options)).text;
        const upload = (method) => ({ method, body: '!', headers: { ...H2C, 'content-type': 'text/plain' } });

        assert.deepEqual(
          [await text('/ours'), await text('/other'), await text('/live')],
          ['ours', 'owner', 'owner'],
        );
        assert.deepEqual(
          [await text('/ours', upload('PUT')), await text('/ours', upload('POST'))],
          ['!', 'owner!'],
        );
        const preflight = {
          method: 'OPTIONS',
          headers: { origin: 'https://a.example', 'access-control-request-method': 'PUT' },
        };
        assert.equal((await request(url, '/ours', preflight)).status, 204);
        assert.match(
          await (await rawSocket(server.address().port, handshake('/other'))).until('owner'),
          /^HTTP\/1.1 200/,
        );

        const theirs = new WebSocketServer({ server, path: '/theirs' }).on('connection', (socket) =>
          socket.send('theirs'),
        );
        afterTest(() => theirs.close());
        const [live, events, other] = [
          await websocket(url, '/live'),
          await sse(url, '/events'),
          await websocket(url, '/theirs'),
        ];
        live.socket.send('hi');
        assert.deepEqual([await live.messages.next(), await other.messages.next()], ['hi', 'theirs']);

        await app.close();
        assert.deepEqual(
          [(await live.closed).code, (await events.closed).code, other.socket.readyState],
          [1012, 1012, 1],
        );
        assert.deepEqual([await text('/ours'), server.listenerCount('upgrade')], ['owner', 1]);
      });
    }

    it('says what to pass in place of an Express app', () => {
      assert.throws(() => createServer().attach(express()), {
        code: 'ERR_INVALID_ARGUMENT',
        message: /app.listen\(\)/,
      });
    });
  });
});
