import assert from 'node:assert/strict';
import { mock } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';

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
