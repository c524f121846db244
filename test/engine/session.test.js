import assert from 'node:assert/strict';
import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';

import fc from 'fast-check';

import { afterTest } from '../support/cleanup.js';
import { frame, rawWebSocket, websocket } from '../support/clients.js';
import { differs } from '../support/differences.js';
import { engineClient, heldPoll, manualSession, startEngine } from '../support/engine.js';
import { rawSocket, request } from '../support/http.js';
import { Inbox, range } from '../support/inbox.js';
import { makeHub } from '../support/server.js';

const WS_PATH = '/engine.io/?EIO=4&transport=websocket';

const CLIENTS = {
  polling: { transports: ['polling'] },
  WebSocket: { transports: ['websocket'] },
  'WebSocket with base64': { transports: ['websocket'], forceBase64: true },
  'polling that upgrades': {},
};

for (const [name, clientOptions] of Object.entries(CLIENTS)) {
  describe(`engine session: ${name}`, () => {
    async function start(options) {
      const server = await startEngine(options);
      const client = await engineClient(server.url, clientOptions);
      return { ...server, client, session: await server.sessions.next() };
    }

    it('carries text and binary both ways, in order', async () => {
      const { client, session, engine } = await start({ perMessageDeflate: true });
      const messages = [
        'a',
        'é€😀',
        Buffer.from([0, 30, 255]),
        'x'.repeat(400_000),
        Buffer.alloc(70_000, 7),
        'b',
      ];
      session.on('data', (data) => session.write(data));
      for (const data of messages) client.send(data);
      assert.deepEqual(await client.inbox.take(messages.length), messages);
      assert.deepEqual(
        [session.id, session.protocol, session.readyState, session.remoteAddress],
        [client.id, 4, 'open', '127.0.0.1'],
      );
      assert.deepEqual(
        [engine.clients[client.id], engine.clientsCount, session.request._query.EIO],
        [session, 1, '4'],
      );
    });

    it('flushes before it closes, and calls each callback once', async () => {
      const { client, session } = await start();
      const called = [];
      for (let i = 0; i < 50; i++) session.send(`${i} ${'x'.repeat(20_000)}`, () => called.push(i));
      assert.ok(session.bufferedAmount > 1_000_000);
      session.close();
      session.send('late', assert.fail);
      assert.deepEqual(
        [await client.closed, await session.closed],
        ['transport close', { reason: 'forced close', description: undefined }],
      );
      assert.deepEqual([client.inbox.items.map((text) => parseInt(text)), called], [range(50), range(50)]);
      assert.equal(await session.drained(), false);
    });

    it('tells when it has drained, and when the client closes', async () => {
      const { client, session } = await start();
      session.send('x');
      assert.deepEqual([await session.drained(), session.bufferedAmount], [true, 0]);
      await client.inbox.next();
      if (!clientOptions.transports && !session.upgraded) await once(session, 'upgrade');
      client.close();
      assert.equal((await session.closed).reason, 'transport close');
    });

    it('keeps up a heartbeat', async () => {
      const { session } = await start({ pingInterval: 20, pingTimeout: 2000 });
      for (let i = 0; i < 3; i++) await once(session, 'heartbeat');
      assert.equal(session.readyState, 'open');
    });

    it('names the size and the limit of a message that is too large', async () => {
      const { client, session } = await start({ maxHttpBufferSize: 100 });
      client.send('x'.repeat(200));
      const { reason, description } = await session.closed;
      assert.deepEqual([reason, description.kind], ['transport error', 'message-too-large']);
      assert.match(description.message, /201 bytes, over maxHttpBufferSize of 100/);
    });

    for (const [fault, listener] of Object.entries({
      throws: () => assert.fail('own'),
      rejects: async () => assert.fail('own'),
    })) {
      it(`ends alone when a listener ${fault}`, async () => {
        const { client, session, errors } = await start();
        session.on('message', listener).on('close', listener);
        client.send('x');
        assert.equal((await session.closed).description.kind, 'handler-error');
        assert.deepEqual(
          (await errors.take(2)).map(({ message }) => message),
          ['own', 'own'],
        );
      });
    }

    it('subscribes to a hub', async () => {
      const { client, session } = await start();
      const hub = makeHub();
      hub.subscribe('t', session);
      hub.publish('t', 'not mine', { except: session });
      hub.publish('t', 'news');
      assert.equal(await client.inbox.next(), 'news');
    });

    it('gets its queue at a shutdown, which then refuses new sessions', async () => {
      const { engine, client, session, url } = await start();
      session.send('last');
      await engine.shutdown({ timeout: 60_000 });
      assert.deepEqual([await client.closed, client.inbox.items], ['transport close', ['last']]);
      assert.deepEqual(
        [(await session.closed).reason, (await session.closed).description.kind],
        ['forced close', 'server-shutdown'],
      );
      assert.equal((await request(url, '/engine.io/?EIO=4&transport=polling')).status, 503);
    });
  });
}

describe('engine session', () => {
  it('keeps order, loses nothing untold, and calls back once, through upgrades, aborted polls and closes', async () => {
    const { url, server, engine, sessions } = await startEngine();
    const send = fc
      .constantFrom(0, 0, 5000, 300_000)
      .chain((size) => fc.record({ size: fc.constant(size), binary: fc.boolean() }));
    const step = fc.oneof(
      { weight: 6, arbitrary: send },
      { weight: 6, arbitrary: fc.constantFrom('poll', 'turn', 'probe', 'upgrade', 'drop probe') },
      fc.constantFrom('close', 'abort'),
    );
    const property = fc.asyncProperty(fc.array(step, { maxLength: 25, size: 'max' }), async (steps) => {
      const client = await manualSession(url);
      const session = await sessions.next();
      const [sent, received, called] = [[], [], []];
      let polling, probe, abort;
      let state = 'polling';
      const take = (packet) => {
        if (typeof packet !== 'string' || /^[4b]/.test(packet))
          received.push(
            typeof packet !== 'string'
              ? packet
              : packet[0] === '4'
                ? packet.slice(1)
                : Buffer.from(packet.slice(1), 'base64'),
          );
        else if (packet === '1') state = 'closed';
      };
      const poll = async () => {
        if (polling || state !== 'polling') return;
        abort = new AbortController();
        const { answer } = await heldPoll(server, client, { signal: abort.signal });
        polling = answer
          .then(
            ({ status, text }) => (status === 200 ? text.split('\x1e').forEach(take) : assert.fail(text)),
            () => (state = 'aborted'),
          )
          .finally(() => (polling = undefined));
      };
      const openProbe = async () => {
        if (probe || state !== 'polling' || session.upgrading) return;
        const socket = await client.websocket().catch(() => undefined);
        socket?.socket.send('2probe');
        if (socket && (await Promise.race([socket.messages.next(), socket.closed])) === '3probe')
          probe = socket;
      };
      const ACTIONS = {
        poll,
        turn: nextTurn,
        probe: openProbe,
        close: () => session.close(),
        abort: () => polling && (abort.abort() ?? polling),
        'drop probe': () => state === 'polling' && (probe = probe?.drop()),
        async upgrade() {
          await openProbe();
          if (!probe || state !== 'polling') return;
          await polling;
          if (state !== 'polling') return;
          state = 'websocket';
          probe.socket.send('5');
        },
      };

      for (const action of steps) {
        if (typeof action === 'string') await ACTIONS[action]();
        else if (session.readyState === 'open') {
          const index = sent.length;
          const text = `${index} é${'x'.repeat(action.size)}`;
          sent.push(action.binary ? Buffer.from(text) : text);
          session.send(sent[index], () => called.push(index));
        }
      }
      session.close();
      while (state === 'polling') await poll().then(() => polling);
      if (state === 'websocket') await probe.closed.then(() => probe.messages.items.forEach(take));
      // The server cannot tell an answer that the client threw away from one that it read.
      if (state === 'aborted') session.close(true);
      const { reason } = await session.closed;

      const count = state === 'aborted' ? received.length : sent.length;
      assert.deepEqual(received, sent.slice(0, count));
      assert.deepEqual(called, range(state === 'aborted' ? called.length : sent.length));
      assert.ok(reason === 'forced close' || state === 'aborted');
      assert.deepEqual([engine.clientsCount, engine.clients], [0, {}]);
    });
    await fc.assert(property);
  });

  it('emits the events of engine.io for packets, and for an upgrade', async () => {
    const { url, engine, sessions } = await startEngine({ initialPacket: 'first' });
    const client = await manualSession(url);
    const session = await sessions.next();
    const log = [];
    assert.match(client.handshake.text, /^0\{.*\}.4first$/s);
    for (const name of ['packet', 'packetCreate', 'flush', 'drain'])
      session.on(name, (value) => log.push([name, value]));
    for (const name of ['upgrading', 'upgrade'])
      session.on(name, (transport) => log.push([name, transport.name]));
    for (const name of ['flush', 'drain'])
      engine.on(name, (own) => log.push([`engine ${name}`, own === session]));

    await client.post('4in');
    session.send('out', { compress: false });
    const out = { type: 'message', options: { compress: false }, data: 'out' };
    assert.deepEqual(session.writeBuffer, [out]);
    const { socket, messages } = await client.websocket();
    socket.send('2probe');
    socket.send('5');
    assert.deepEqual(await messages.take(2), ['3probe', '4out']);
    assert.deepEqual(log, [
      ['packet', { type: 'message', data: 'in' }],
      ['packetCreate', out],
      ['upgrading', 'websocket'],
      ['upgrade', 'websocket'],
      ['flush', [out]],
      ['engine flush', true],
      ['drain', undefined],
      ['engine drain', true],
    ]);
    assert.deepEqual(
      [session.upgraded, session.transport.name, session.writeBuffer],
      [true, 'websocket', []],
    );
    assert.equal((await (await client.websocket()).closed).code, 1002);
    assert.equal((await client.poll()).status, 400);
  });

  it('stays on polling when an upgrade fails or takes too long', async () => {
    const { url, sessions } = await startEngine({ upgradeTimeout: 100 });
    const client = await manualSession(url);
    const session = await sessions.next();
    for (const [packet, cause] of [
      ['4early', /a message packet/],
      ['junk', /no packet type/],
      ['2probe', /upgradeTimeout/],
    ]) {
      const probe = await client.websocket();
      probe.socket.send(packet);
      assert.match((await probe.closed).message, cause);
      session.send(packet);
      assert.equal((await client.poll()).text, `4${packet}`);
    }
  });

  it('is unwritable for the tick of a write, or by option only above the high-water mark', async () => {
    for (const dropVolatile of ['after-write', 'above-high-water-mark']) {
      const { url, sessions } = await startEngine({ dropVolatile, limits: { highWaterMark: 1000 } });
      await websocket(url, WS_PATH);
      const session = await sessions.next();
      const seen = [session.transport.writable, session.send('a').transport.writable];
      await new Promise(process.nextTick);
      seen.push(session.transport.writable, session.send('a'.repeat(2000)).transport.writable);
      assert.deepEqual(seen, [true, dropVolatile !== 'after-write', true, false]);
    }
  });

  it('closes a slow reader on either transport, with a reason that can be recovered from', async () => {
    const { url, sessions } = await startEngine({ limits: { maxBufferedAmount: 200_000 } });
    await manualSession(url);
    (await websocket(url, WS_PATH)).stall();
    for (const session of await sessions.take(2)) {
      for (let i = 0; i < 2000 && session.readyState === 'open'; i++)
        await nextTurn(session.send(String(i).padEnd(30_000)));
      const { reason, description } = await session.closed;
      assert.deepEqual([reason, description.kind], ['transport error', 'slow-reader']);
      assert.match(description.message, /maxBufferedAmount of 200000/);
    }
  });

  it('closes a client that reads nothing of a large burst, or is sent a second one on top', async () => {
    const burst = Buffer.alloc(70e6);
    for (const [limits, bursts] of [
      [{ burstTimeout: 50 }, 1],
      [{}, 2],
    ]) {
      const { url, sessions } = await startEngine({ limits });
      await manualSession(url);
      (await websocket(url, WS_PATH)).stall();
      const both = await sessions.take(2);
      for (let i = 0; i < bursts; i++) await nextTurn(both.map((session) => session.send(burst)));
      for (const { closed } of both)
        assert.match((await closed).description.message, /over maxBufferedAmount/);
    }
  });

  it('calls back as messages leave, also while the queue never runs empty', async () => {
    const { url, sessions } = await startEngine({ limits: { maxBufferedAmount: 64_000_000 } });
    const client = await websocket(url, WS_PATH);
    const session = await sessions.next();
    const left = new Inbox();
    client.stall();
    for (let i = 0; i < 100; i++)
      session.send(String(i).padEnd(300_000), () => left.push(session.bufferedAmount));
    await nextTurn();
    client.flow();
    assert.ok((await left.next()) > 0);
  });

  it('times a silent client out, but not one whose bytes are coming in', async () => {
    const { url, port, sessions } = await startEngine({ pingInterval: 30, pingTimeout: 150 });
    const uploader = await rawWebSocket(port, WS_PATH);
    const poster = await rawSocket(
      port,
      `POST ${(await manualSession(url)).path} HTTP/1.1\r\nHost: a\r\nContent-Length: 9000\r\n\r\n4`,
    );
    const alive = await sessions.take(2);
    uploader.write(frame(0x81, '4', 9000));
    const trickle = setInterval(() => [uploader, poster].forEach((socket) => socket.write('x')), 10);
    afterTest(() => clearInterval(trickle));

    for (const connect of [() => manualSession(url), () => websocket(url, WS_PATH)]) {
      await connect();
      assert.equal((await (await sessions.next()).closed).reason, 'ping timeout');
    }
    assert.deepEqual(
      alive.map(({ readyState }) => readyState),
      [differs('life') ? 'closed' : 'open', 'open'],
    );
  });

  it('pings on time while the event loop lags', async () => {
    const { url, sessions } = await startEngine({ pingInterval: 400, pingTimeout: 400 });
    await websocket(url, WS_PATH);
    const created = new Inbox();
    (await sessions.next()).on('packetCreate', created.push);
    // Three turns of 150 ms pass the interval. Counting one tick for each turn would take eight.
    for (let turn = 0; turn < 4; turn++)
      await nextTurn(Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 150));
    assert.equal(created.items[0]?.type, 'ping');
  });

  it('closes the session of a connection listener that rejects', async () => {
    const { url, engine, sessions, errors } = await startEngine();
    engine.on('connection', async () => assert.fail('own'));
    await websocket(url, WS_PATH);
    assert.deepEqual(
      [(await (await sessions.next()).closed).description.kind, (await errors.next()).message],
      ['handler-error', 'own'],
    );
  });

  it('gives the reasons of engine.io for what a WebSocket client does', async () => {
    const { url, sessions } = await startEngine();
    for (const [act, expected] of [
      [({ socket }) => socket.send('x'), 'parse error'],
      [({ socket }) => socket.send('2'), 'transport error'],
      [({ socket }) => socket.send('1'), 'transport close'],
      [(client) => client.drop(), 'transport close'],
    ]) {
      const client = await websocket(url, WS_PATH);
      act(client);
      assert.equal((await (await sessions.next()).closed).reason, expected);
      await client.closed;
    }
  });

  it('ends at once with the engine, which still flushes what it can and stays usable', async () => {
    const { url, server, engine, sessions } = await startEngine();
    const [direct, { answer }] = [
      await websocket(url, WS_PATH),
      await heldPoll(server, await manualSession(url)),
    ];
    await manualSession(url);
    for (const session of await sessions.take(3)) session.send('bye');
    assert.equal(engine.close().clientsCount, 0);
    await direct.closed;
    assert.deepEqual([direct.messages.items[1], (await answer).text], ['4bye', '4bye']);
    assert.equal((await manualSession(url)).handshake.status, 200);
  });
});
