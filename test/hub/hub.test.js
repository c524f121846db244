import assert from 'node:assert/strict';
import { EventEmitter } from 'node:events';
import { mock } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';

import fc from 'fast-check';
import { Hub, MemoryBroker } from 'tidewire';

import { afterTest } from '../support/cleanup.js';
import { ndjson, sse, websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { Inbox, range } from '../support/inbox.js';
import { captureConsole, makeHub, recorder, serve } from '../support/server.js';

/** A subscriber that is no Connection, shaped as an Engine.IO session is. */
class Session extends EventEmitter {
  static count = 0;
  id = `session ${Session.count++}`;
  readyState = 'open';
  inbox = new Inbox();
  send = this.inbox.push;

  close() {
    this.readyState = 'closed';
    this.emit('close');
  }
}

/** A broker at a distance: all that it says arrives in order, some turns late. */
class RemoteBroker extends MemoryBroker {
  #line = Promise.resolve();
  #relays = new Map();

  #later(say) {
    return (this.#line = this.#line.then(() => nextTurn()).then(say));
  }

  async read(...args) {
    const page = await super.read(...args);
    return await this.#later(() => page);
  }

  listen(topic, listener) {
    const relays = this.#relays.get(listener) ?? new Map();
    const forward =
      (name) =>
      (...args) =>
        void this.#later(() => relays.has(topic) && listener[name](...args));
    this.#relays.set(listener, relays.set(topic, { start: forward('start'), entry: forward('entry') }));
    super.listen(topic, relays.get(topic));
  }

  unlisten(topic, listener) {
    super.unlisten(topic, this.#relays.get(listener).get(topic));
    this.#relays.get(listener).delete(topic);
  }
}

const dataOf = ({ messages }) => messages.map(({ data }) => data);
const cursorOf = async (hub, topics) => (await hub.read(topics)).cursor;

describe('Hub', () => {
  async function live(hub, subscribe = (conn) => hub.subscribe('room', conn), options) {
    const { app, url, errors } = await serve(options);
    const events = recorder({ open: (conn, ctx) => events.opened.push(conn) ?? subscribe(conn, ctx) });
    app.ws('/', events.handlers).sse('/', events.handlers).ndjson('/lines', events.handlers);
    return { app, url, errors, ...events };
  }

  it('sends the payload as it was published, on every transport and to a session', async () => {
    const hub = makeHub();
    const { url } = await live(hub);
    const session = new Session();
    hub.subscribe('room', session);
    const inboxes = [await websocket(url, '/'), await sse(url, '/'), await ndjson(url, '/lines')].map(
      ({ messages }) => messages,
    );
    const bytes = Buffer.from([1, 2]);
    hub.publish('other', 'not this');
    hub.publish('room', 'text');
    hub.publish('room', bytes);
    bytes.fill(0);
    for (const inbox of [...inboxes, session.inbox])
      assert.deepEqual(await inbox.take(2), ['text', Buffer.from([1, 2])]);
  });

  it('can leave the sender out', async () => {
    const hub = makeHub();
    const { url, opened } = await live(hub);
    const [sender, other] = [await websocket(url, '/'), await websocket(url, '/')];
    hub.publish('room', 'mine', { except: await opened.next() });
    hub.publish('room', 'all');
    assert.deepEqual([await sender.messages.next(), await other.messages.take(2)], ['all', ['mine', 'all']]);
  });

  it('subscribes once, and ends by request, by close, or at once if already closed', () => {
    const hub = makeHub();
    const sessions = range(5, () => new Session());
    sessions[4].close();
    const subscriptions = sessions.map((session) => hub.subscribe(['b', '__proto__'], session));
    assert.equal(hub.subscribe(['__proto__', 'b', 'b'], sessions[0]), subscriptions[0]);
    subscriptions[1].unsubscribe();
    assert.deepEqual(
      range(2, () => hub.unsubscribe(subscriptions[2].topics, sessions[2])),
      [true, false],
    );
    sessions[3].close();
    hub.publish('__proto__', 'x');
    assert.deepEqual(
      sessions.map((session) => [session.inbox.items.length, session.listenerCount('close')]),
      [[1, 1], ...range(4, () => [0, 0])],
    );
  });

  it('keeps one order for all when a subscriber publishes, and drops one that throws', async () => {
    const hub = makeHub();
    const errors = new Inbox();
    const [broken, replier, listener] = range(3, () => new Session());
    broken.send = () => assert.fail('broken');
    replier.send = (data) => data === 'question' && hub.publish('t', 'answer');
    for (const session of [broken, replier, listener]) hub.on('error', errors.push).subscribe('t', session);
    await hub.publish('t', 'question');
    assert.deepEqual(
      [listener.inbox.items, broken.readyState, errors.items[0].message],
      [['question', 'answer'], 'closed', 'broken'],
    );
  });

  it('gives one who subscribes during a delivery only later messages, and drops one that rejects', async () => {
    const errors = new Inbox();
    const hub = makeHub().on('error', errors.push);
    const [host, guest] = range(2, () => new Session());
    host.send = async () => assert.fail(hub.subscribe('t', guest) && 'rejected');
    hub.subscribe('t', host);
    await hub.publish('t', 'before');
    assert.deepEqual([(await errors.next()).message, host.readyState], ['rejected', 'closed']);
    await hub.publish('t', 'after');
    assert.deepEqual(guest.inbox.items, ['after']);
  });

  it('reports a failed publish that nobody awaits, and rejects one that is awaited', async () => {
    const hub = makeHub({
      broker: Object.assign(new MemoryBroker(), { publish: () => Promise.reject(new Error('down')) }),
    });
    const logged = captureConsole();
    hub.publish('t', 'x');
    assert.equal((await logged.next()).message, 'down');
    hub.on('error', () => {});
    for (const [args, code] of [
      [['', 'x'], 'ERR_INVALID_TOPIC'],
      [['t'.repeat(513), 'x'], 'ERR_INVALID_TOPIC'],
      [['t', {}], 'ERR_INVALID_ARGUMENT'],
    ]) {
      hub.publish(...args);
      await assert.rejects(hub.publish(...args), { code });
    }
  });

  it('names bad input', async () => {
    const hub = makeHub();
    for (const topics of [[], range(101, String), 7])
      assert.throws(() => hub.subscribe(topics, new Session()), { code: 'ERR_INVALID_TOPIC' });
    for (const after of ['', '5', '2.a.b.c', '1.a.b'])
      await assert.rejects(hub.read('t', { after }), { code: 'ERR_INVALID_CURSOR' });
    for (const history of [-1, { age: 0 }, { size: 1 }])
      assert.throws(() => new Hub({ history }), { code: 'ERR_INVALID_OPTION' });
  });

  it('keeps nothing for a topic with no subscriber and no history', async () => {
    const hub = makeHub();
    const session = new Session();
    const heapAfter = async (prefix, count) => {
      for (let i = 0; i < count; i++) {
        hub.subscribe(prefix + i, session).unsubscribe();
        await hub.publish(prefix + i, 'x');
      }
      await nextTurn();
      globalThis.gc();
      return process.memoryUsage().heapUsed;
    };
    const before = await heapAfter('warm', 2000);
    assert.ok((await heapAfter('topic', 40_000)) - before < 40_000 * 20);
  });

  describe('history', () => {
    for (const [name, history] of Object.entries({
      count: 2,
      bytes: { bytes: 5 },
      'total bytes': { totalBytes: 1000 },
    })) {
      it(`is bounded by ${name}, and tells of the gap`, async () => {
        const hub = makeHub({ history });
        const ids = [];
        for (const data of ['aa', 'bb', 'cc', 'é']) ids.push(await hub.publish('t', data));
        const [lost, whole] = [
          await hub.read('t', { after: ids[0] }),
          await hub.read('t', { after: ids[1] }),
        ];
        assert.deepEqual(
          [lost.gap, dataOf(lost), whole.gap, dataOf(whole)],
          [true, ['cc', 'é'], false, ['cc', 'é']],
        );
        assert.deepEqual(whole.messages[0], { id: ids[2], topic: 't', data: 'cc' });
      });
    }

    it('is bounded by age, and remembers what a forgotten topic lost', async () => {
      const hub = makeHub({ history: { age: 60_000 } });
      const start = await cursorOf(hub, 't');
      const quiet = await cursorOf(hub, 'quiet');
      const last = await hub.publish('t', 'old');
      await hub.publish('busy', 'old');
      const later = Date.now() + 60_001;
      const clock = mock.method(Date, 'now', () => later);
      afterTest(() => clock.mock.restore());
      const results = [
        await hub.read('t', { after: start }),
        await hub.read('t', { after: last }),
        await hub.read('quiet', { after: quiet }),
      ];
      assert.deepEqual(
        results.map(({ gap, messages }) => [gap, messages.length]),
        [
          [true, 0],
          [false, 0],
          [false, 0],
        ],
      );
      assert.equal((await hub.read('t', { after: results[0].cursor })).gap, false);
    });

    it('does not let a restart, or another topic, pass for the old history', async () => {
      const before = await makeHub({ history: true }).publish('t', 'old');
      const hub = makeHub({ history: true });
      for (const data of ['a', 'b']) await hub.publish('t', data);
      const restarted = await hub.read('t', { after: before });
      const foreign = await hub.read('t', { after: await hub.publish('u', 'x') });
      assert.deepEqual(
        [restarted.gap, dataOf(restarted), foreign.gap, dataOf(foreign)],
        [true, ['a', 'b'], true, []],
      );
    });

    it('reads and writes cursor format 1', async () => {
      const hub = makeHub({ history: true });
      const [, epoch] = /^1\.l0y3wm\.([\w-]+)\.1$/.exec(await hub.publish('news', 'a'));
      const batch = await hub.read(['news', 'b'], { after: `1.1s3vbad.${epoch}.0.l0y3wm.${epoch}.0` });
      assert.deepEqual([batch.gap, dataOf(batch)], [false, ['a']]);
    });
  });

  describe('resume', () => {
    for (const Broker of [MemoryBroker, RemoteBroker]) {
      it(`gives every later message once and in order, or tells of a gap: ${Broker.name}`, async () => {
        const step = fc.oneof(
          {
            weight: 4,
            arbitrary: fc.record({
              topic: fc.constantFrom('a', 'b', 'other'),
              size: fc.constantFrom(0, 0, 70_000),
            }),
          },
          fc.constantFrom('reconnect', 'leave', 'turn', 'turn', 'poll'),
        );
        const property = fc.asyncProperty(
          fc.array(step, { maxLength: 60, size: 'max' }),
          fc.constantFrom(0, 3, 1000),
          async (steps, history) => {
            const hub = makeHub({ history, broker: new Broker() });
            const topics = ['a', 'b'];
            const published = [];
            const start = await cursorOf(hub, topics);
            const [stream, poller] = range(2, () => ({ cursor: start, seen: [], gaps: 0 }));
            const take = (reader, item) => {
              reader.cursor = item.id ?? item.cursor;
              if (item.id) reader.seen.push(parseInt(item.data));
              else if (item.gap) reader.gaps++;
            };
            let session;
            const reconnect = () => {
              session?.close();
              session = Object.assign(new Session(), { send: (json) => take(stream, JSON.parse(json)) });
              return hub.subscribe(topics, session, { after: stream.cursor, envelope: true }).ready;
            };
            const poll = async () => {
              const batch = await hub.read(topics, { after: poller.cursor, limit: 3 });
              for (const item of [...batch.messages, batch]) take(poller, item);
              return batch.messages.length;
            };
            const publish = (topic, size = 0) =>
              hub.publish(
                topic,
                `${topic === 'other' ? -1 : published.push(published.length) - 1} ${'x'.repeat(size)}`,
              );

            let polling = Promise.resolve();
            for (const action of steps) {
              if (action === 'reconnect') reconnect();
              else if (action === 'leave') session?.close();
              else if (action === 'turn') await nextTurn();
              else if (action === 'poll') polling = polling.then(poll);
              else publish(action.topic, action.size);
            }
            await polling;
            while (await poll());
            await reconnect();
            const polled = [...published];
            publish('a');
            while (stream.seen.at(-1) !== published.at(-1) && (history > 0 || stream.gaps === 0))
              await nextTurn();

            for (const [{ seen, gaps }, all] of [
              [stream, published],
              [poller, polled],
            ]) {
              assert.deepEqual(seen, gaps === 0 ? all : all.filter((n) => seen.includes(n)));
              if (history === 1000) assert.equal(gaps, 0);
            }
            await hub.close();
          },
        );
        await fc.assert(property);
      });
    }

    it('replays at the pace of the reader, with no seam to live messages', async () => {
      const hub = makeHub({ history: { count: 10_000, bytes: 2 ** 26 } });
      const after = await cursorOf(hub, 'room');
      const publish = (index) => hub.publish('room', `${index} ${'x'.repeat(20_000)}`);
      range(1500, publish);
      const { url, opened } = await live(hub, (conn) => hub.subscribe('room', conn, { after }), {
        limits: { maxBufferedAmount: 300_000, maxBurstSize: 300_000 },
      });
      const client = await websocket(url, '/');
      client.stall();
      const conn = await opened.next();
      for (let i = 1500; i < 1600; i++) await nextTurn(publish(i));
      assert.ok(conn.bufferedAmount > 0 && conn.bufferedAmount < 300_000);
      client.flow();
      for (let i = 1600; i < 1700; i++) await nextTurn(publish(i));
      assert.deepEqual(
        (await client.messages.take(1700)).map((text) => parseInt(text)),
        range(1700),
      );
    });

    it('resumes SSE from Last-Event-ID, and sends a gap event for one that is not ours', async () => {
      const hub = makeHub({ history: true });
      const { url } = await live(hub);
      const ids = [await hub.publish('room', 'a'), await hub.publish('room', 'b')];
      const resume = async (id) => (await sse(url, '/', { headers: { 'last-event-id': id } })).events.next();
      assert.deepEqual(await resume(ids[0]), { id: ids[1], event: undefined, data: 'b' });
      assert.equal((await resume('42')).event, 'gap');
    });

    it('uses Last-Event-ID once, and closes an SSE subscriber sooner than drop its messages', async () => {
      const hub = makeHub({ history: true });
      const { url, opened } = await live(hub, undefined, {
        slowReader: 'drop',
        limits: { maxBurstSize: 1000 },
      });
      const headers = { 'last-event-id': await hub.publish('room', 'seen') };
      await hub.publish('room', 'missed');
      const client = await sse(url, '/', { headers });
      const conn = await opened.next();
      assert.equal(await client.messages.next(), 'missed');
      hub.unsubscribeAll(conn);
      await hub.subscribe('room', conn).ready;
      await conn.drained();
      hub.publish('room', 'x'.repeat(2000));
      assert.deepEqual([(await client.closed).code, client.messages.items], [1013, []]);
    });

    it('tells a bare subscriber of a gap through onGap, or else by closing it', async () => {
      const hub = makeHub({ history: 1 });
      const after = await cursorOf(hub, 'room');
      for (const data of ['lost', 'kept']) await hub.publish('room', data);
      const onGap = (conn) => () => conn.send('gap') && hub.publish('room', 'published in onGap');
      const { url } = await live(hub, (conn, ctx) =>
        hub.subscribe('room', conn, { after, onGap: ctx.query.has('told') ? onGap(conn) : undefined }),
      );
      const silent = await websocket(url, '/');
      assert.deepEqual([(await silent.closed).code, silent.messages.items], [4410, []]);
      assert.deepEqual(await (await websocket(url, '/?told')).messages.take(3), [
        'gap',
        'kept',
        'published in onGap',
      ]);
    });

    it('closes a subscriber with cursors sooner than drop its messages', async () => {
      const hub = makeHub();
      const { url, opened } = await live(hub, (conn) => hub.subscribe('room', conn, { envelope: true }), {
        slowReader: 'drop',
        limits: { maxBurstSize: 1000 },
      });
      const client = await websocket(url, '/');
      hub.publish('room', 'x'.repeat(2000));
      assert.deepEqual([(await client.closed).code, (await opened.next()).dropped], [1013, 0]);
    });

    it("passes on a broker's own gap, and its failure", async () => {
      const listeners = new Inbox();
      class Flaky extends MemoryBroker {
        listen(topic, listener) {
          listeners.push(listener);
          super.listen(topic, listener);
        }
      }
      const errors = new Inbox();
      const hub = makeHub({ broker: new Flaky() }).on('error', errors.push);
      const { url } = await live(hub, (conn) => hub.subscribe('room', conn, { envelope: true }));
      const client = await websocket(url, '/');
      const listener = await listeners.next();
      listener.start('room', { epoch: 'new', offset: 0 });
      assert.deepEqual(
        (await client.messages.take(2)).map((json) => JSON.parse(json).gap),
        [false, true],
      );
      listener.fail(new Error('gone'));
      assert.deepEqual(
        [await client.closed, (await errors.next()).message],
        [{ code: 1011, message: 'broker-error' }, 'gone'],
      );
    });
  });

  describe('read', () => {
    it('waits, and gives all who wait one answer with the messages of that turn', async () => {
      const hub = makeHub();
      const reads = range(3, () => hub.read(['a', 'b'], { wait: 60_000 }));
      hub.publish('b', 'one');
      hub.publish('a', Buffer.from('two'));
      const [first, ...others] = await Promise.all(reads);
      assert.deepEqual(
        JSON.parse(first.json).messages.map(({ topic, data, encoding }) => [topic, data, encoding]),
        [
          ['b', 'one', undefined],
          ['a', 'dHdv', 'base64'],
        ],
      );
      assert.ok(others.every((batch) => batch === first));
    });

    it('ends empty at its time, at an abort, and when the hub closes', async () => {
      const hub = makeHub();
      const controller = new AbortController();
      const [aborted, closed] = [
        hub.read('t', { wait: 60_000, signal: controller.signal }),
        hub.read('t', { wait: 60_000 }),
      ];
      const timedOut = await hub.read('t', { wait: 1 });
      controller.abort();
      assert.deepEqual((await aborted).toJSON(), { messages: [], cursor: timedOut.cursor, gap: false });
      await hub.close();
      assert.deepEqual((await closed).messages, []);
      await assert.rejects(hub.read('t'), { code: 'ERR_HUB_CLOSED' });
    });

    it('bounds an answer by bytes, and serves as a route', async () => {
      const hub = makeHub({ history: true });
      const { app, url } = await serve();
      app.get('/', (ctx) => hub.read('t', { after: ctx.query.get('after') }));
      let { cursor } = (await request(url, '/')).json;
      for (const size of [2_000_000, 600_000, 400_000, 600_000]) await hub.publish('t', 'x'.repeat(size));
      for (const count of [1, 2, 1, 0]) {
        const { json } = await request(url, `/?after=${cursor}`);
        assert.equal(json.messages.length, count);
        cursor = json.cursor;
      }
      assert.equal((await request(url, '/?after=junk')).status, 400);
    });
  });
});
