import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { mock } from 'node:test';

import { Session } from '../hub/support.js';
import { afterTest } from '../support/cleanup.js';
import { deferred, Inbox, range } from '../support/inbox.js';
import { redisBroker, redisProxy, startRedis, until } from '../support/redis.js';
import { node, reaches, storesOn } from './support.js';

const LIMITS = { count: 1000, bytes: 2 ** 20, age: 60_000 };

/** Records the most calls of `work` in one turn of the event loop. Each call takes a millisecond. */
function turnMeter() {
  const meter = { most: 0 };
  let calls = 0;
  meter.work = () => {
    if (calls++ === 0) setImmediate(() => (calls = 0));
    meter.most = Math.max(meter.most, calls);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
  };
  return meter;
}

describe('RedisBroker among its users', () => {
  it("calls listeners in nobody's async context, whoever caused the connection or the read", async function () {
    const redis = await startRedis(this);
    const user = new AsyncLocalStorage();
    afterTest(() => user.disable());
    const [calls, seen] = [new Inbox(), new Set()];
    const record = (name) => () => {
      seen.add(user.getStore());
      calls.push(name);
      user.enterWith('an earlier listener');
    };
    const hears = async (name) => {
      while ((await calls.next()) !== name);
    };
    const listener = () => ({ start: record('start'), entry: record('entry'), fail: record('fail') });
    const broker = redisBroker(redis);
    const alice = (action) => user.run('alice', action);
    alice(() => broker.open(LIMITS, LIMITS, (state) => state === 'connecting' || record(state)()));
    await hears('ready');
    alice(() => broker.listen('t', listener()));
    await hears('start');
    await alice(() => broker.relay.listen('a', { message: record('message'), interrupted: record('cut') }));
    await alice(() => broker.relay.send('a', Buffer.alloc(1)));
    await hears('message');
    await alice(() => broker.publish('t', 'x'));
    await hears('entry');
    await redis.call('flushall');
    await alice(() => broker.read('t', { epoch: 'gone', offset: 0 }, LIMITS));
    await hears('start');
    await redis.call('replicaof', '127.0.0.1', (await startRedis(this)).port);
    await assert.rejects(alice(() => broker.publish('t', 'x')));
    await hears('cut');
    assert.deepEqual([...seen], [undefined]);
  });

  it('connects, writes and reconnects while timers are faked', async function () {
    const redis = await startRedis(this);
    await redis.call('ping');
    mock.timers.enable();
    afterTest(() => mock.timers.reset());
    const hub = node(redis);
    const { sessions } = storesOn(redis);
    await sessions.create('s', 'x', 60_000);
    await Promise.all([hub.publish('t', 'x'), hub.ready()]);
    await Promise.all([reaches(hub, 'unavailable'), redis.dropClients()]);
    await hub.ready();
    await hub.publish('t', 'x');
    mock.timers.reset();
  });

  describe('lets the event loop turn', () => {
    async function slowSubscriber(hub, count) {
      const [meter, done, got] = [turnMeter(), deferred(), []];
      const send = (data) => {
        meter.work();
        if (got.push(parseInt(data)) === count) done.resolve(got);
      };
      await hub.subscribe('t', Object.assign(new Session(), { send })).ready;
      return { meter, done };
    }

    it('while it catches up, with live messages waiting behind', async function () {
      const redis = await startRedis(this);
      const proxy = await redisProxy(redis);
      const [hub, other] = [node(proxy), node(redis)];
      const { meter, done } = await slowSubscriber(hub, 600);
      proxy.blocked = true;
      proxy.cut();
      await Promise.all(range(400, (n) => other.publish('t', String(n))));
      proxy.blocked = false;
      await until(() => meter.most > 0);
      await Promise.all(range(200, (n) => other.publish('t', String(400 + n))));
      assert.deepEqual(await done, range(600));
      assert.ok(meter.most <= 20, `${meter.most} deliveries in one turn`);
    });

    it('between the reads of a burst', async function () {
      const hub = node(await startRedis(this));
      const { meter, done } = await slowSubscriber(hub, 300);
      await Promise.all(range(300, (n) => hub.publish('t', `${n} ${'x'.repeat(16_000)}`)));
      assert.deepEqual(await done, range(300));
      assert.ok(meter.most <= 20, `${meter.most} deliveries in one turn`);
    });

    it('while it goes through its channels after a broken connection', async function () {
      const redis = await startRedis(this);
      const broker = redisBroker(redis);
      const [meter, told] = [turnMeter(), new Inbox()];
      const interrupted = () => told.push(meter.work());
      await Promise.all(range(200, (n) => broker.relay.listen(String(n), { message() {}, interrupted })));
      await redis.dropClients(['pubsub']);
      await told.take(200);
      assert.ok(meter.most <= 20, `${meter.most} listeners in one turn`);
      await until(async () => (await redis.call('pubsub', 'shardchannels')).length === 200);
    });
  });
});
