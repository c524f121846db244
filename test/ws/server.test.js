import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';

import Default, { Server, WebSocket, WebSocketServer } from 'tidewire/ws';
import { WebSocket as Original } from 'ws';

import { afterTest } from '../support/cleanup.js';
import { request } from '../support/http.js';
import { closed, dial, join, pair, refusal, serve, urlOf } from './support.js';

async function httpServer() {
  const server = createServer().listen(0, '127.0.0.1');
  afterTest(() => server.close());
  await once(server, 'listening');
  return server;
}

describe('tidewire/ws: the server', () => {
  it('is exported as in ws', () => {
    const required = createRequire(import.meta.url)('tidewire/ws');
    for (const found of [required, required.WebSocket, Default]) assert.equal(found, WebSocket);
    for (const found of [required.Server, required.WebSocketServer, Server])
      assert.equal(found, WebSocketServer);
  });

  it('is reached by its own WebSocket as a client', async () => {
    const wss = await serve();
    wss.on('connection', (socket) => socket.on('message', (data) => socket.close(4000, data)));
    const client = new WebSocket(urlOf(wss), 'chat').on('open', () => client.send('bye'));
    assert.deepEqual(await closed(client), [4000, 'bye']);
    assert.deepEqual([client.protocol, client.readyState], ['chat', WebSocket.CLOSED]);
  });

  it('refuses options that cannot work', () => {
    assert.throws(() => new Server({}), /One and only one/);
    assert.throws(() => new Server({ port: 0, noServer: true }), /One and only one/);
    assert.throws(() => new Server({ noServer: true, WebSocket: Original }), /must extend/);
    assert.throws(() => new Server({ noServer: true, limits: { maxBuffered: 1 } }), /maxBuffered/);
  });

  it('takes any origin and 100 MiB, and responds to plain HTTP with 426', async () => {
    const { wss, request: upgrade } = await pair({}, { origin: 'https://other.test' });
    assert.equal(upgrade.headers.origin, 'https://other.test');
    assert.equal(wss.options.maxPayload, 100 * 2 ** 20);
    assert.equal((await request(urlOf(wss).replace('ws', 'http'), '/')).status, 426);
  });

  it('shares a server, and leaves it running', async () => {
    const server = await httpServer();
    const { wss, client } = await join(new Server({ server }));
    assert.deepEqual(wss.address(), server.address());
    client.close();
    await new Promise((resolve) => wss.close(resolve));
    assert.deepEqual([server.listening, server.listenerCount('upgrade')], [true, 0]);
  });

  it('takes upgrades by hand, and refuses them once it is closed', async () => {
    const [server, wss] = [await httpServer(), new Server({ noServer: true })];
    assert.throws(() => wss.address(), /noServer/);
    server.on('upgrade', (...args) =>
      wss.handleUpgrade(...args, (socket, { url }) => socket.close(1000, url)),
    );
    assert.deepEqual(await closed(dial(`${urlOf(server)}/a`)), [1000, '/a']);
    wss.close();
    assert.equal((await refusal(urlOf(server))).statusCode, 503);
  });

  it('follows path, and a shouldHandle of your own', async () => {
    const wss = await serve({ path: '/a' });
    await once(dial(`${urlOf(wss)}/a?b`), 'open');
    assert.equal((await refusal(`${urlOf(wss)}/b`)).statusCode, 400);
    wss.shouldHandle = ({ url }) => url === '/b';
    await once(dial(`${urlOf(wss)}/b`), 'open');
  });

  it('asks verifyClient, in both its forms', async () => {
    const wss = await serve({ verifyClient: ({ origin, secure }) => origin === 'a' && !secure });
    await join(wss, { origin: 'a' });
    assert.equal((await refusal(urlOf(wss))).statusCode, 401);
    wss.options.verifyClient = ({ req }, done) =>
      setImmediate(done, req.url === '/', 429, 'Later', { 'Retry-After': '1\r\nInjected: 1' });
    await join(wss);
    const { statusCode, headers } = await refusal(`${urlOf(wss)}/b`);
    assert.deepEqual([statusCode, headers['retry-after'][0], headers.injected], [429, '1', undefined]);
  });

  it('picks the first subprotocol, or that of handleProtocols', async () => {
    assert.equal((await pair({}, ['a', 'b'])).socket.protocol, 'a');
    const { socket, client } = await pair({ handleProtocols: (offered) => [...offered].at(-1) }, ['a', 'b']);
    assert.deepEqual([socket.protocol, client.protocol], ['b', 'b']);
  });

  it('reads options that are written after construction', async () => {
    const wss = await serve();
    Object.assign(wss.options, { handleProtocols: () => 'b', maxPayload: 3, perMessageDeflate: true });
    const { socket, client } = await join(wss, ['a', 'b']);
    assert.deepEqual([socket.protocol, socket.extensions], ['b', 'permessage-deflate']);
    client.send('four');
    const [[error], [code]] = await Promise.all([once(socket, 'error'), closed(client)]);
    assert.deepEqual([error.code, code], ['WS_ERR_UNSUPPORTED_MESSAGE_LENGTH', 1009]);
  });

  it('compresses from the threshold on, unless a send says not to', async () => {
    const { socket, client } = await pair({ perMessageDeflate: { threshold: 2000 } });
    async function isCompressed(size, options) {
      const before = client._socket.bytesRead;
      await new Promise((resolve) => socket.send('a'.repeat(size), options, resolve));
      assert.equal(String((await client.inbox.next())[0]), 'a'.repeat(size));
      return client._socket.bytesRead - before < size;
    }
    assert.equal(await isCompressed(1999, {}), false);
    assert.equal(await isCompressed(2000, {}), true);
    assert.equal(await isCompressed(2000, { compress: false }), false);
    client.send('b'.repeat(5000));
    assert.equal(String((await once(socket, 'message'))[0]), 'b'.repeat(5000));
  });

  it('emits headers, wsClientError and error', async () => {
    const wss = await serve();
    wss.on('headers', (lines) => lines.push('X-Node: 7'));
    assert.equal((await once(dial(urlOf(wss)), 'upgrade'))[0].headers['x-node'], '7');
    wss.on('wsClientError', (error, socket) => socket.end(`HTTP/1.1 418 ${error.message}\r\n\r\n`));
    const response = await refusal(urlOf(wss), { headers: { 'Sec-WebSocket-Protocol': 'a,,b' } });
    assert.equal(response.statusMessage, 'Invalid Sec-WebSocket-Protocol header');
    const [error] = await once(new Server({ port: wss.address().port, host: '127.0.0.1' }), 'error');
    assert.equal(error.code, 'EADDRINUSE');
  });

  it('tracks its clients, counts them, and closes after the last', async () => {
    const { wss, socket, client } = await pair();
    assert.deepEqual([[...wss.clients], wss.stats.connections.websocket], [[socket], 1]);
    const done = once(wss, 'close');
    wss.close();
    socket.send('still open');
    await client.inbox.next();
    client.close();
    await Promise.all([done, closed(socket)]);
    assert.deepEqual([wss.clients.size, wss.stats.connections.websocket, wss.stats.messagesSent], [0, 0, 1]);
    assert.equal((await serve({ clientTracking: false })).clients, undefined);
  });

  it('makes its sockets from a subclass', async () => {
    class Loud extends WebSocket {
      send(text) {
        super.send(text.toUpperCase());
      }
    }
    const { socket, client } = await pair({ WebSocket: Loud });
    socket.send('a');
    assert.equal(String((await client.inbox.next())[0]), 'A');
  });
});
