// The server that the soak and the limits are tried on. Its parent gives it options, and orders over IPC.
import { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { createServer, Hub } from 'tidewire';
import { Server } from 'tidewire/engine';
import { readBody } from 'tidewire/http';

import { backend } from '../../support/backend.js';
import { textOf } from './random.js';

const HISTORY = 200;
const { engine: engineOptions, listen, ...options } = JSON.parse(process.argv[2]);
const app = createServer({ backend, ...options });
const hub = new Hub({ history: HISTORY });
const engine = new Server(engineOptions);

const faults = { thrown: 0, unexpected: [] };
function report(error) {
  if (error.message === 'planned') faults.thrown++;
  else if (!error.syscall && !/^(ERR_INVALID_DATA|WS_ERR_)/.test(error.code))
    faults.unexpected.push(error.stack);
}
for (const emitter of [app, hub, engine]) emitter.on('error', report);

function fail() {
  throw new Error('planned');
}

/** The contexts, connections and sessions that have not been collected. */
let retained = 0;
const registry = new FinalizationRegistry(() => retained--);
function track(object) {
  retained++;
  registry.register(object);
}

/** By the `name` in a client's query: its connection, and how that ended. */
const named = new Map();
function entryOf(name) {
  if (!named.has(name)) {
    const entry = {};
    entry.closed = new Promise((resolve) => (entry.resolve = resolve));
    named.set(name, entry);
  }
  return named.get(name);
}

async function flood(conn) {
  const chunk = 'x'.repeat(64 * 1024);
  for (let sent = 0; sent < 2000 && conn.readyState === 'open'; sent++) {
    conn.send(chunk);
    await nextTurn();
  }
}

function opened(conn, query, topic) {
  track(conn);
  if (query.name) {
    const entry = entryOf(query.name);
    entry.conn = conn.on('close', entry.resolve);
  }
  if (query.feed) hub.subscribe(topic, conn, { envelope: query.feed === 'envelope' });
  if (query.flood) void flood(conn);
  if (query.fail) fail();
}

function answer(conn, data) {
  if (data === 'throw') fail();
  if (data === 'reject') return nextTurn().then(fail);
  conn.send(String(data.length));
}

const queryOf = (url) => Object.fromEntries(new URL(url, 'http://localhost').searchParams);
const wait = (ms) => new Promise((resolve) => setTimeout(resolve, ms).unref());

app.use(async (ctx, next) => {
  track(ctx);
  ctx.state.query = queryOf(ctx.url);
  if (ctx.state.query.delay) await wait(Number(ctx.state.query.delay));
  await next();
});
const handlers = {
  open: (conn) => opened(conn, conn.state.query, 'feed'),
  message: answer,
  close: (conn) => conn.state.query.failClose && fail(),
};
app.ws('/ws', handlers);
app.sse('/sse', handlers);
app.get('/poll', (ctx) => {
  const { after, wait = 20_000, topic = 'feed' } = ctx.state.query;
  return hub.read(topic, { after, wait: Number(wait), signal: ctx.holdSignal });
});
app.get('/ok', () => ({ ok: true }));
app.get('/throw', fail);
app.get('/endless', (ctx) => {
  const source = new Readable({ read: () => source.push(Buffer.alloc(64 * 1024)) });
  return source.on('close', entryOf(ctx.state.query.name).resolve);
});
app.post('/body', async (ctx) => ({ type: typeof (await readBody(ctx)) }));
app.post('/text', async (ctx) => ({ length: (await ctx.text()).length }));
app.handle('/engine.io/', engine.handler);
engine.on('connection', (session) => {
  session.on('message', (data) => answer(session, data));
  // A session takes no bursts, so it has a topic of its own and leaves those of the others on.
  opened(session, queryOf(session.request.url), 'engine');
});

const orders = {
  publish(from, count) {
    for (const topic of ['feed', 'engine'])
      for (let number = from; number < from + count; number++) void hub.publish(topic, textOf(number));
  },
  /** Sends in one turn, and gives what the last `send` returned. */
  send(name, size, count = 1) {
    const [{ conn }, data] = [entryOf(name), Buffer.alloc(size)];
    let roomy;
    for (let sent = 0; sent < count; sent++) roomy = conn.send(data);
    return roomy;
  },
  /** Sends over many turns, until this much is queued. */
  async fill(name, amount) {
    const [{ conn }, data] = [entryOf(name), Buffer.alloc(64 * 1024)];
    while (conn.readyState === 'open' && conn.bufferedAmount + data.length + 10 <= amount) {
      conn.send(data);
      await nextTurn();
    }
    return conn.readyState;
  },
  dismiss() {
    for (const session of Object.values(engine.clients)) session.close(true);
  },
  close: (name) => entryOf(name).conn.close(),
  async closed(name) {
    const reason = await entryOf(name).closed;
    named.delete(name);
    return reason;
  },
  peak: () => process.resourceUsage().maxRSS * 1024,
  /** What is held once all clients have gone. Nothing tells of the end of a collection, so it looks again. */
  async rest() {
    for (const topic of ['feed', 'engine'])
      for (let count = 0; count < HISTORY; count++) await hub.publish(topic, '');
    const sockets = () => process.getActiveResourcesInfo().includes('TCPSocketWrap');
    for (let tries = 0; tries < 3 || (tries < 100 && (retained > 0 || sockets())); tries++) {
      globalThis.gc();
      await wait(20);
    }
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    const { topics, subscriptions, reads } = hub.stats;
    const { libuv } = process.report.getReport();
    const handles = libuv.filter(({ type }) => ['tcp', 'poll'].includes(type)).length;
    const held = { retained, topics, subscriptions, reads, sessions: engine.clientsCount, handles };
    return { heap: heapUsed + arrayBuffers, held, ...faults };
  },
};

// A report would otherwise look up the name of each socket's address.
process.report.excludeNetwork = true;
process.on('message', async ({ id, order, args }) =>
  process.send({ id, value: await orders[order](...args) }),
);
process.on('disconnect', () => process.exit());
const { url, port } = await app.listen({ port: 0, host: '127.0.0.1', ...listen });
process.send({ id: 0, value: { url, port } });
