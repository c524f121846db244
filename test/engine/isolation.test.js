// One session must not disturb another, nor the process that the engine shares.
import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { mock } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { Server } from 'socket.io';
import { attach } from 'tidewire/engine';

import { afterTest } from '../support/cleanup.js';
import { websocket } from '../support/clients.js';
import {
  engineClient,
  heldPoll,
  manualSession,
  next,
  nodeServer,
  socketIoClient,
  startEngine,
  twoNodes,
  watchEngine,
} from '../support/engine.js';
import { deferred, Inbox, range } from '../support/inbox.js';

const WS_PATH = '/engine.io/?EIO=4&transport=websocket';

/** Runs each request of a Node server under its `x-user` header, in the way that tracers wrap `emit`. */
function trace(storage, server) {
  const { emit } = server;
  server.emit = (name, ...args) =>
    name === 'request' || name === 'upgrade'
      ? storage.run(args[0].headers['x-user'], () => emit.call(server, name, ...args))
      : emit.call(server, name, ...args);
}

function newStorage() {
  const storage = new AsyncLocalStorage();
  // Node follows async contexts only from the first use on.
  storage.run('first use', () => {});
  afterTest(() => storage.disable());
  return storage;
}

/** Returns a function that gives the most `event`s that came in one turn of the event loop. */
function busiestTurn(emitter, event) {
  let [count, most] = [0, 0];
  emitter.on(event, () => {
    if (count++ === 0) setImmediate(() => (count = 0));
    most = Math.max(most, count);
  });
  return () => most;
}

describe('engine: a call does not call back', () => {
  it('announces slow readers after the emit, to every healthy client in one order', async () => {
    const { url, engine, sessions } = await startEngine({ limits: { maxBurstSize: 10_000 } });
    const io = new Server().bind(engine);
    const [path, slow] = ['/engine.io', []];
    for (const transport of ['polling', 'websocket', 'polling', 'websocket']) {
      socketIoClient(url, { path, transports: [transport] });
      slow.push(...(await once(io, 'connection')));
    }
    const heard = [new Inbox(), new Inbox()];
    for (const inbox of heard)
      await next(socketIoClient(url, { path, transports: ['websocket'] }).on('left', inbox.push), 'connect');

    const log = [];
    for (const socket of slow)
      socket.on('disconnect', () => log.push(socket.id) && io.emit('left', socket.id));
    io.to(slow.map(({ id }) => id)).emit('feed', 'a'.repeat(20_000));
    const states = sessions.items.slice(0, 4).map((session) => session.readyState);
    for (const session of sessions.items.slice(0, 4)) session.close(true);
    assert.deepEqual([log, states], [[], Array(4).fill('closed')]);
    for (const inbox of heard) assert.deepEqual(await inbox.take(4), log);
    assert.deepEqual([engine.clientsCount, io.sockets.sockets.size], [2, 2]);
  });
});

describe('engine: nobody starves', () => {
  const numbers = range(5000, String);
  const packets = numbers.map((text) => `4${text}`);

  it('delivers a POST of many packets over several turns, in order', async () => {
    const { url, sessions } = await startEngine();
    const [client, session] = [await manualSession(url), await sessions.next()];
    const most = busiestTurn(session, 'message');
    assert.equal((await client.post([...packets, '1'].join('\x1e'))).text, 'ok');
    assert.deepEqual([session.inbox.items, (await session.closed).reason], [numbers, 'transport close']);
    assert.ok(most() <= 1024, `${most()} in one turn`);
  });

  /** Counts the turns of the event loop until a promise resolves. */
  async function turnsUntil(promise) {
    let [turns, done] = [0, false];
    promise.finally(() => (done = true));
    while (!done) await nextTurn(turns++);
    return turns;
  }

  for (const [name, later] of Object.entries({
    little: 'later',
    'so much that it is hurried': 'a'.repeat(700_000),
  })) {
    it(`moves a long queue to a WebSocket in order, with ${name} sent behind it`, async () => {
      const { url, sessions } = await startEngine();
      const [client, session] = [await manualSession(url), await sessions.next()];
      const [queued, sent] = [range(20_480, String), deferred()];
      for (const text of queued) session.send(text);
      session.send(Buffer.of(1), sent.resolve);
      const { socket, messages } = await client.websocket();
      for (const packet of ['2probe', '5']) socket.send(packet);
      await once(session, 'upgrade');
      const turns = turnsUntil(sent);
      for (let i = 0; i < 3; i++) await nextTurn(session.send(later));
      session.close();
      const expected = [
        '3probe',
        ...queued.map((text) => `4${text}`),
        Buffer.of(1),
        ...Array(3).fill(`4${later}`),
      ];
      assert.deepEqual(await messages.take(expected.length), expected);
      if (later === 'later') assert.ok((await turns) >= 20, 'it was moved in one turn');
    });
  }

  it('converts a long queue to the binary payload of protocol 3', async () => {
    const { url, sessions } = await startEngine({ allowEIO3: true });
    const [client, session] = [await manualSession(url, 'EIO=3'), await sessions.next()];
    const bytes = range(1100, (index) => index % 256);
    for (const byte of bytes) session.send(Buffer.of(byte));
    assert.deepEqual(
      [...(await client.poll()).bytes],
      bytes.flatMap((byte) => [1, 2, 255, 4, byte]),
    );
  });

  it('delivers the packets of a socket on another node over several turns, and its close last', async () => {
    const { session, upgrade } = await (await twoNodes()).begin();
    const client = await upgrade();
    for (const text of numbers) session.send(text);
    assert.deepEqual(await client.messages.take(packets.length), packets);

    const most = busiestTurn(session, 'message');
    for (const packet of packets) client.socket.send(packet);
    client.socket.close();
    await session.closed;
    assert.deepEqual(session.inbox.items, numbers);
    assert.ok(most() <= 1024, `${most()} in one turn`);
  });
});

describe("engine: nothing of another user's", () => {
  it("shows a tracer each request, and runs a session's listeners in that request's context", async () => {
    const [storage, { server, url }] = [newStorage(), await nodeServer()];
    const seen = [];
    const note = () => seen.push(storage.getStore());
    watchEngine(attach(server)).engine.on('connection', (session) => note(session.on('message', note)));
    trace(storage, server);
    const client = await manualSession(url, 'EIO=4', { headers: { 'x-user': 'handshake' } });
    await client.post('4a', { 'x-user': 'post' });
    await client.post('4a', { 'x-user': 'continued', expect: '100-continue' });
    await (await websocket(url, WS_PATH, { headers: { 'x-user': 'upgrade' } })).messages.next();
    assert.deepEqual(seen, ['handshake', 'post', 'continued', 'upgrade']);
  });

  for (const [name, act] of Object.entries({
    closes: (session) => session.send('last').close(),
    discards: (session) => session.close(true),
    overflows: (session) => session.send('a'.repeat(2000)),
  })) {
    it(`keeps the context of a caller who ${name} a session from its listeners`, async () => {
      const storage = newStorage();
      const { server, url, engine, sessions } = await startEngine({ limits: { maxBurstSize: 1000 } });
      const client = await manualSession(url);
      const { answer } = await heldPoll(server, client);
      await websocket(url, WS_PATH);
      const seen = new Set();
      const note = () => seen.add(storage.getStore());
      engine.on('headers', note);
      const both = await sessions.take(2);
      storage.run('alice', () => both.forEach((session) => act(session.on('close', note).on('drain', note))));
      await answer;
      await Promise.all([client.poll(), ...both.map((session) => session.closed)]);
      assert.deepEqual([...seen], [undefined]);
    });
  }

  it('gives forwarded packets no context of another request, nor what its listener entered', async () => {
    const [storage, { owner, forwarder, begin }] = [newStorage(), await twoNodes()];
    for (const { server } of [owner, forwarder]) if (server.address) trace(storage, server);
    const seen = new Inbox();
    const users = [];
    for (const name of ['alice', 'bob']) {
      const user = await begin({ 'x-user': name });
      user.session.on('message', () => {
        seen.push([undefined, name].includes(storage.getStore()));
        storage.enterWith(name);
      });
      users.push(user);
    }
    await Promise.all(users.map(({ post }) => post('4a')));
    for (const { socket } of await Promise.all(users.map(({ upgrade }) => upgrade()))) socket.send('4a');
    assert.deepEqual(await seen.take(4), [true, true, true, true]);
  });

  it('goes on writing after a test has faked the timers, on one node and across two', async () => {
    const { owner, begin } = await twoNodes();
    const { session, upgrade } = await begin();
    const [remote, polling] = [await upgrade(), await engineClient(owner.url, { transports: ['polling'] })];
    const sessions = [session, await owner.sessions.next()];
    await nextTurn();

    mock.timers.enable({ apis: ['setImmediate', 'setTimeout', 'setInterval'] });
    const fakes = [
      mock.method(process, 'nextTick', () => {}),
      mock.method(globalThis, 'queueMicrotask', () => {}),
    ];
    for (const each of sessions) each.send('faked');
    sessions[1].close();
    for (const fake of fakes) fake.mock.restore();
    mock.timers.reset();
    assert.deepEqual([await remote.messages.next(), await polling.inbox.next()], ['4faked', 'faked']);
    assert.equal(session.transport.writable, true);
  });
});

describe('engine: what is kept is counted', () => {
  const heapUsed = () => (globalThis.gc(), process.memoryUsage().heapUsed);

  it('does not keep a POST alive through a short message of it', async () => {
    const { url, sessions } = await startEngine();
    const [client, session] = [await manualSession(url), await sessions.next()];
    const post = () => client.post(`4a message that is kept\x1e6${'a'.repeat(900_000)}`);
    await post();
    const before = heapUsed();
    for (let i = 0; i < 20; i++) await post();
    assert.ok(heapUsed() - before < 6e6);
    assert.equal(session.inbox.items.length, 21);
  });
});

describe('engine: progress is life', () => {
  for (const transport of ['websocket', 'polling']) {
    it(`keeps a busy session on ${transport} past the timeout of a shared server`, async () => {
      const { server, url } = await nodeServer();
      server.timeout = 250;
      const { sessions } = watchEngine(attach(server));
      const client = await engineClient(url, { transports: [transport] });
      const session = await sessions.next();
      const timer = setInterval(() => session.send('tick'), 20);
      afterTest(() => clearInterval(timer));
      assert.equal(await Promise.race([client.inbox.take(30).then(() => 'open'), client.closed]), 'open');
    });
  }
});
