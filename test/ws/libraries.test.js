import assert from 'node:assert/strict';
import { on, once } from 'node:events';
import { existsSync } from 'node:fs';
import { mock } from 'node:test';

import { createWebSocketStream, WebSocket, WebSocketServer } from 'tidewire/ws';
import { WebSocket as Client } from 'ws';

import { load, require } from '../runtime/ws-libraries/index.js';
import { afterTest } from '../support/cleanup.js';
import { missing } from '../support/system.js';
import { dial, serve, urlOf } from './support.js';

/** A library that missed one response to its keep-alive would close before the third. */
async function threeOf(emitter, event, matches = () => true) {
  let count = 0;
  for await (const [value] of on(emitter, event, { close: ['close'] }))
    if (matches(value) && ++count === 3) return;
  assert.fail('The connection closed');
}

describe('tidewire/ws: libraries', () => {
  beforeEach(function () {
    if (!existsSync(new URL('../runtime/ws-libraries/node_modules', import.meta.url)))
      missing(this, 'test/runtime/ws-libraries, which npm test installs,');
  });

  it('runs graphql-ws', async () => {
    const [{ buildSchema }, { createClient }, { useServer }] = await Promise.all(
      ['graphql', 'graphql-ws', 'graphql-ws/use/ws'].map(load),
    );
    const wss = await serve();
    const schema = buildSchema('type Query { a: Int } type Subscription { count: Int }');
    async function* count() {
      yield { count: 1 };
      await threeOf([...wss.clients][0], 'pong');
      yield { count: 2 };
    }
    useServer({ schema, roots: { subscription: { count } } }, wss, 300);
    const client = createClient({ url: urlOf(wss), webSocketImpl: Client, retryAttempts: 0 });
    afterTest(() => client.dispose());
    const counts = [];
    for await (const { data } of client.iterate({ query: 'subscription { count }' })) counts.push(data.count);
    assert.deepEqual(counts, [1, 2]);
  });

  it('runs tRPC', async () => {
    const [{ initTRPC }, { applyWSSHandler }, { createTRPCClient, createWSClient, wsLink }] =
      await Promise.all(['@trpc/server', '@trpc/server/adapters/ws', '@trpc/client'].map(load));
    const wss = await serve();
    const { router, procedure } = initTRPC.create();
    const double = procedure.input(Number).query(({ input }) => input * 2);
    applyWSSHandler({
      wss,
      router: router({ double }),
      keepAlive: { enabled: true, pingMs: 20, pongWaitMs: 5000 },
    });
    const client = createWSClient({ url: urlOf(wss), WebSocket: Client });
    afterTest(() => client.close());
    const [socket] = await once(wss, 'connection');
    await threeOf(socket, 'message', (data) => String(data) === 'PONG');
    assert.equal(await createTRPCClient({ links: [wsLink({ client })] }).double.query(21), 42);
    assert.deepEqual([...wss.clients], [socket]);
  });

  it('runs y-websocket', async () => {
    const [{ Doc }, { WebsocketProvider }, { setupWSConnection, docs }] = [
      'yjs',
      'y-websocket',
      'y-websocket/bin/utils',
    ].map(require);
    const wss = await serve();
    // Its ping interval is fixed at 30 seconds, so the test takes the timer's callback and calls that itself.
    const keepAlives = new Map();
    wss.on('connection', (socket, request) => {
      const timer = mock.method(globalThis, 'setInterval');
      setupWSConnection(socket, request);
      keepAlives.set(socket, timer.mock.calls.at(-1).arguments[0]);
      timer.mock.restore();
    });
    afterTest(() => docs.forEach((doc) => doc.destroy()));
    const [writer, reader] = [new Doc(), new Doc()];
    for (const doc of [writer, reader]) {
      const provider = new WebsocketProvider(urlOf(wss), 'room', doc, {
        WebSocketPolyfill: Client,
        disableBc: true,
      });
      afterTest(() => [provider, doc].forEach((each) => each.destroy()));
      await new Promise((resolve) => provider.once('synced', resolve));
    }
    for (const [socket, keepAlive] of [...keepAlives, ...keepAlives]) {
      keepAlive();
      await once(socket, 'pong');
    }
    writer.getText().insert(0, 'hello');
    await new Promise((resolve) => reader.once('update', resolve));
    assert.deepEqual([reader.getText().toString(), keepAlives.size], ['hello', 2]);
  });

  it('runs aedes', async () => {
    const [{ Aedes }, { default: mqtt }] = await Promise.all(['aedes', 'mqtt'].map(load));
    const [wss, broker] = [await serve(), await Aedes.createBroker()];
    afterTest(() => new Promise((resolve) => broker.close(resolve)));
    wss.on('connection', (socket, request) => broker.handle(createWebSocketStream(socket), request));
    const client = await mqtt.connectAsync(urlOf(wss), { keepalive: 1, reconnectPeriod: 0 });
    afterTest(() => client.endAsync());
    await client.subscribeAsync('news', { qos: 1 });
    for await (const [{ cmd }] of on(client, 'packetreceive')) if (cmd === 'pingresp') break;
    const text = 'a'.repeat(200_000);
    const [[, payload]] = await Promise.all([
      once(client, 'message'),
      client.publishAsync('news', text, { qos: 1 }),
    ]);
    assert.equal(String(payload), text);
  });

  it('runs @fastify/websocket, on a port and through injectWS', async () => {
    // The plugin requires `ws` itself, and gets what the shim package would give it.
    const path = require.resolve('ws');
    const real = require.cache[path];
    require.cache[path] = { exports: WebSocket, loaded: true };
    const plugin = require('@fastify/websocket');
    if (real) require.cache[path] = real;
    else delete require.cache[path];

    const app = require('fastify')();
    afterTest(() => app.close());
    await app.register(plugin);
    app.get('/', { websocket: true }, (socket) => {
      socket.on('message', (data) => socket.ping(data)).on('pong', (data) => socket.send(`echo ${data}`));
    });
    await app.listen({ port: 0, host: '127.0.0.1' });
    assert.ok(app.websocketServer instanceof WebSocketServer);
    const [injected, remote] = [await app.injectWS('/'), dial(urlOf(app.server))];
    await once(remote, 'open');
    // The injected client has no automatic pong.
    injected.on('ping', (data) => injected.pong(data));
    for (const client of [injected, remote]) {
      client.send('a');
      assert.equal(String((await once(client, 'message'))[0]), 'echo a');
    }
    const ends = [...app.websocketServer.clients].map((socket) => once(socket, 'close'));
    injected.terminate();
    remote.close();
    assert.deepEqual((await Promise.all(ends)).map(([code]) => code).sort(), [1005, 1006]);
  });
});
