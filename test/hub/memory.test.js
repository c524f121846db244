import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { execFile } from 'node:child_process';
import { mock } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { promisify } from 'node:util';

import { MemoryBroker } from 'tidewire';

import { afterTest } from '../support/cleanup.js';
import { websocket } from '../support/clients.js';
import { Inbox, range } from '../support/inbox.js';
import { captureConsole, makeHub } from '../support/server.js';
import { cursorOf, dataOf, live, Session } from './support.js';

describe('MemoryBroker, and brokers made from it', () => {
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

  it('tells no gap to the subscriber of a quiet topic that comes straight back', async () => {
    const hub = makeHub();
    const quiet = range(50, (index) => hub.subscribe(`user.${index}`, new Session()));
    const starts = await Promise.all(quiet.map(({ ready }) => ready));
    for (let i = 0; i < 20_000; i++) hub.publish(`job.${i}`, 'x');
    for (const subscription of quiet) subscription.unsubscribe();
    await hub.publish('user.7', 'missed');
    const batches = await Promise.all(
      starts.map(({ cursor }, i) => hub.read(`user.${i}`, { after: cursor })),
    );
    assert.deepEqual(
      batches.flatMap(({ topics }) => topics ?? []),
      ['user.7'],
    );
  });

  it('still tells a real gap after the exact marks have run over', async () => {
    const hub = makeHub();
    const names = range(9000, (index) => String(index).padEnd(512, 'é'));
    const session = new Session();
    const after = await cursorOf(hub, names[0]);
    const subscriptions = names.map((name) => hub.subscribe(name, session));
    await hub.publish(names[0], 'missed');
    for (let i = 0; i < 100_000; i++) hub.publish(`job.${i}`, 'x');
    for (const subscription of subscriptions) subscription.unsubscribe();
    assert.equal((await hub.read(names[0], { after })).gap, true);
  });

  const padding = 'p'.repeat(5000);
  const cut = (text) =>
    Buffer.from(text + padding)
      .toString()
      .slice(0, text.length);
  for (const [name, make] of Object.entries({
    'text and topics cut from a larger string': (i) => [
      cut(`orders.customer.${i % 20}`),
      cut(`message number ${i}`),
    ],
    'text with one wide character': (i) => [`t${i % 20}`, Buffer.from(`€${i}${padding}`).toString()],
    'small messages in few topics': (i) => [`orders.customer.${i % 50}`, `message number ${i}`],
    'one small message in each topic': (i) => [`orders.customer.${i}`, 'x'],
    'one small buffer in each topic': (i) => [`orders.customer.${i}`, Buffer.from('x')],
  })) {
    it(`holds real memory to totalBytes for ${name}`, async () => {
      const totalBytes = 8 * 2 ** 20;
      const hub = makeHub({ history: { totalBytes } });
      const used = async () => {
        await nextTurn(globalThis.gc());
        globalThis.gc();
        const { heapUsed, external } = process.memoryUsage();
        return heapUsed + external;
      };
      const before = await used();
      for (let i = 0; i < 25_000; i++) await hub.publish(...make(i));
      const grown = (await used()) - before;
      assert.ok(grown < 1.1 * totalBytes, `${grown} bytes`);
    });
  }

  it("keeps its default history within the heap's limit", async () => {
    const program = `import { Hub } from 'tidewire';
      const hub = new Hub({ history: true });
      for (let i = 0; i < 1000; i++) await hub.publish('t' + (i % 20), String(i).padEnd(2 ** 17));`;
    await promisify(execFile)(process.execPath, [
      '--max-old-space-size=64',
      '--input-type=module',
      '-e',
      program,
    ]);
  });

  it("runs a failing subscriber's listeners after publish, and nothing in the publisher's context", async () => {
    const storage = new AsyncLocalStorage();
    afterTest(() => storage.disable());
    const events = new Inbox();
    const note = (name) => () => events.push([name, storage.getStore()]);
    const hub = makeHub().on('error', note('error'));
    const session = new Session().on('close', note('close'));
    session.send = () => assert.fail(note('send')() ?? 'broken');
    hub.subscribe('t', session);
    storage.run('alice', () => hub.publish('t', 'x'));
    note('returned')();
    assert.deepEqual(
      await events.take(4),
      ['send', 'returned', 'error', 'close'].map((name) => [name, undefined]),
    );
  });

  it('leaves turns to others during replays whose readers are always ready', async () => {
    const hub = makeHub({ history: 5000 });
    const after = await cursorOf(hub, 't');
    for (let i = 0; i < 5000; i++) hub.publish('t', 'x');
    const session = Object.assign(new Session(), { drained: async () => true });
    hub.subscribe('t', session, { after });
    await nextTurn();
    assert.ok(session.inbox.items.length <= 2048);
    assert.equal((await session.inbox.take(5000)).length, 5000);
  });

  it('gives long-polls that come late the same answer, until there is more', async () => {
    const hub = makeHub({ history: true });
    const options = { after: await cursorOf(hub, 't'), wait: 10_000 };
    await hub.publish('t', 'a');
    const first = await hub.read('t', options);
    assert.equal(await hub.read('t', options), first);
    hub.publish('t', 'b');
    assert.deepEqual(dataOf(await hub.read('t', options)), ['a', 'b']);
    assert.deepEqual(dataOf(await hub.read('t', { ...options, limit: 1 })), ['a']);
    assert.deepEqual(dataOf(await hub.read('other', options)), []);
  });

  it('keeps a list of topics apart from one topic that is named like it', async () => {
    const hub = makeHub();
    const [list, single] = [new Session(), new Session()];
    hub.subscribe(['a', 'b'], list);
    hub.subscribe('["a","b"]', single);
    for (const topic of ['a', '["a","b"]']) await hub.publish(topic, topic);
    assert.deepEqual([list.inbox.items, single.inbox.items], [['a'], ['["a","b"]']]);
  });

  it('reads and writes cursor format 1', async () => {
    const hub = makeHub({ history: true });
    const [, epoch] = /^1\.l0y3wm\.([\w-]+)\.1$/.exec(await hub.publish('news', 'a'));
    const batch = await hub.read(['news', 'b'], { after: `1.1s3vbad.${epoch}.0.l0y3wm.${epoch}.0` });
    assert.deepEqual([batch.gap, dataOf(batch)], [false, ['a']]);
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

  it('bounds the publishes that wait for a subscription to start', async () => {
    const hub = makeHub({ broker: Object.assign(new MemoryBroker(), { listen() {} }) }).on('error', () => {});
    const subscription = hub.subscribe('t', new Session());
    const data = 'x'.repeat(2 ** 24);
    const held = range(8, () => hub.publish('t', data));
    await assert.rejects(hub.publish('t', 'x'), {
      code: 'ERR_BROKER_UNAVAILABLE',
      message: /134217728 bytes/,
    });
    assert.equal(hub.stats.published, 0);
    subscription.unsubscribe();
    assert.equal((await Promise.all(held)).length, 8);
  });
});
