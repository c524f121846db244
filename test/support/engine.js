import assert from 'node:assert/strict';
import { EventEmitter, once } from 'node:events';
import { createServer } from 'node:http';

import { Socket as EngineClient } from 'engine.io-client';
import { io } from 'socket.io-client';
import { MemoryBroker } from 'tidewire';
import { attach, Server } from 'tidewire/engine';
import { WebSocketServer } from 'ws';

import { onUws } from './backend.js';
import { afterTest } from './cleanup.js';
import { websocket } from './clients.js';
import { request } from './http.js';
import { deferred, Inbox } from './inbox.js';
import { serve } from './server.js';

export async function nodeServer(listener = (_, response) => response.end('owner')) {
  const server = createServer(listener);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  afterTest(() => server.close().closeAllConnections());
  const { port } = server.address();
  return { server, port, url: `http://127.0.0.1:${port}` };
}

/** Records an engine's sessions, each with its `inbox` and the promise `closed`. An error left in `errors` fails the test. */
export function watchEngine(engine) {
  const [sessions, refusals, errors] = [new Inbox(), new Inbox(), new Inbox()];
  engine.on('connection_error', refusals.push).on('error', errors.push);
  engine.on('connection', (session) => {
    Object.assign(session, { inbox: new Inbox(), closed: deferred() });
    session
      .on('message', session.inbox.push)
      .on('close', (reason, description) => session.closed.resolve({ reason, description }));
    sessions.push(session);
  });
  afterTest(async () => {
    await engine.shutdown({ timeout: 0 });
    assert.deepEqual([engine.clientsCount, engine.clients, errors.items], [0, {}, []]);
  });
  return { engine, sessions, refusals, errors };
}

/** An engine on a Node server, or on uWebSockets.js as a route. Either way `server` emits `request` for each. */
export async function startEngine(options) {
  if (!onUws) {
    const host = await nodeServer();
    return { ...host, ...watchEngine(attach(host.server, options)) };
  }
  const [engine, server] = [
    new Server({ ...options, strictOrigin: options?.strictOrigin ?? false }),
    new EventEmitter(),
  ];
  const host = await serve({ trustProxy: options?.trustProxy });
  host.app.handle('/engine.io/', (ctx) => engine.handler(ctx).finally(void server.emit('request')));
  const watched = watchEngine(engine);
  host.app.off('error', host.errors.push).on('error', watched.errors.push);
  return { ...host, server, ...watched };
}

/** A client's `close` waits for an upgrade or a write that is under way, and keeps its timers until then. */
const halt = (client) => client._onClose('forced close');

/** The real client, once it is open. */
export async function engineClient(url, options) {
  const client = Object.assign(new EngineClient(url, options), { inbox: new Inbox(), closed: deferred() });
  afterTest(() => halt(client));
  client.on('message', client.inbox.push).on('close', client.closed.resolve);
  await new Promise((resolve, reject) => client.on('open', resolve).on('error', reject));
  return client;
}

export function socketIoClient(url, options) {
  const client = io(url, { forceNew: true, reconnection: false, ...options });
  afterTest(() => halt(client.close().io.engine));
  return client;
}

/** Socket.IO's emitter lacks what `events.once` needs. */
export const next = (emitter, event) => new Promise((resolve) => emitter.once(event, resolve));

/** A polling session that the test drives request by request. */
export async function manualSession(url, query = 'EIO=4', options = {}) {
  const handshake = await request(url, `/engine.io/?transport=polling&${query}`, options);
  const open = JSON.parse(/\{.*?\}/.exec(handshake.text)[0]);
  const path = (transport) => `/engine.io/?transport=${transport}&${query}&sid=${open.sid}`;
  return {
    handshake,
    open,
    path: path('polling'),
    poll: (more) => request(url, path('polling'), more),
    post: (body, headers) => request(url, path('polling'), { method: 'POST', body, headers }),
    websocket: () => websocket(url, path('websocket')),
  };
}

/** Resolves once the server holds the session's next poll. Returns the promise of its answer, in an object. */
export async function heldPoll(server, session, options) {
  const arrived = once(server, 'request');
  const answer = session.poll(options);
  answer.catch(() => {});
  await arrived;
  return { answer };
}

/** A Node server whose WebSockets `ws` accepts first, and which then hands them to the engine, as Nitro does. */
export async function startBehindWs(options, wsOptions) {
  const engine = new Server(options);
  const host = await nodeServer((request, response) => engine.handleRequest(request, response));
  new WebSocketServer({ server: host.server, ...wsOptions }).on('connection', (socket, request) => {
    engine.prepare(request);
    // Nitro hands over a proxy of the socket.
    engine.onWebSocket(request, request.socket, new Proxy(socket, {}));
  });
  return { ...host, ...watchEngine(engine) };
}

/** Two nodes on a broker. `begin` opens a session on the first, whose `post` and `upgrade` go through the second. */
export async function twoNodes(options) {
  const broker = new MemoryBroker();
  const [owner, forwarder] = [
    await startEngine({ broker, ...options }),
    await startEngine({ broker, ...options }),
  ];
  async function begin(headers) {
    const { path } = await manualSession(owner.url, 'EIO=4', { headers });
    const session = await owner.sessions.next();
    const post = (body) => request(forwarder.url, path, { method: 'POST', body, headers });
    async function upgrade() {
      const client = await websocket(forwarder.url, path.replace('polling', 'websocket'), { headers });
      for (const packet of ['2probe', '5']) client.socket.send(packet);
      await Promise.all([once(session, 'upgrade'), client.messages.next()]);
      return client;
    }
    return { session, post, upgrade };
  }
  return { owner, forwarder, begin };
}
