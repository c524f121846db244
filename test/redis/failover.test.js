import assert from 'node:assert/strict';
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';

import { range } from '../support/inbox.js';
import { redisBroker, redisProxy, replicated, startPair, startRedis, until } from '../support/redis.js';
import { tempFolder } from '../support/system.js';
import { DURABLE, follow, GAP, listen, node, publishAll, publishSoon, replay, storesOn } from './support.js';

const HOST = '127.0.0.1';
const HEAD = 'tidewire:1:{t}:head';

/** Leaves a topic as it is after the server's clock was set back by an hour. */
async function stepClockBack(redis, hub) {
  await hub.publish('t', 'first');
  await redis.call('hincrby', HEAD, 'offset', 3_600_000_000);
}

/** Has the primary pause its writes, wait for its replica, and change places with it. */
async function handOver(primary, replica) {
  await primary.call('failover');
  await until(async () => /role:master/.test(await replica.call('info')));
  await until(async () => /master_failover_state:no-failover/.test(await primary.call('info')));
}

describe('Redis failover', () => {
  it('takes a node that only listens, its relay and the stores off a demoted server', async function () {
    const { primary, replica } = await startPair(this);
    const name = await redisProxy(primary);
    const options = { timeout: 500 };
    const { inbox } = await follow(node(name, options), 't');
    const { messages, interruptions } = await listen(redisBroker(name, options).relay, 'a');
    const sender = redisBroker(name, options).relay;
    const { sessions, counts } = storesOn(name, options);
    await Promise.all([
      sessions.create('s', 'x', 60_000),
      counts.hit('c', 60_000),
      sender.send('b', Buffer.alloc(0)),
    ]);
    await replicated(primary, replica);

    // The old primary cannot follow the new one, so nothing that is published there reaches it.
    await replica.call('replicaof', 'no', 'one');
    name.target = replica.port;
    await primary.call('config', 'set', 'masterauth', 'wrong');
    await primary.call('replicaof', HOST, replica.port);
    await node(replica).publish('t', 'after');
    assert.deepEqual(await inbox.take(2), [GAP, 'after']);
    assert.match((await interruptions.next()).message, /replica/);
    await until(async () => !/name=tidewire/.test(await primary.call('client', 'list')));
    await until(() => sender.send('a', Buffer.from('moved')).catch(() => false));
    assert.equal(String(await messages.next()), 'moved');
    await until(async () => (await sessions.read('s', 60_000).catch(() => {})) === 'x');
    await until(async () => (await counts.hit('c', 60_000).catch(() => ({}))).count === 2);
  });

  for (const type of ['normal', 'pubsub']) {
    it(`keeps both connections on one server when a name moves and only the ${type} one breaks`, async function () {
      const [first, second] = [await startRedis(this), await startRedis(this)];
      const name = await redisProxy(first);
      const { inbox } = await follow(node(name), 't');
      name.target = second.port;
      await first.dropClients([type]);
      assert.equal(await inbox.next(), GAP);
      await node(second).publish('t', 'after');
      assert.equal(await inbox.next(), 'after');
      await until(async () => !/name=tidewire/.test(await first.call('client', 'list')));
    });
  }

  it('gives no gap when the primary hands over, there and back', async function () {
    const { primary, replica } = await startPair(this);
    const name = await redisProxy(primary);
    const [hub, other] = range(2, () => node(name, { timeout: 1000 }));
    const { inbox } = await follow(hub, 't');
    const [after] = await publishAll(other, 't', ['before']);
    for (const [from, to, data] of [
      [primary, replica, 'there'],
      [replica, primary, 'back'],
    ]) {
      name.target = to.port;
      await handOver(from, to);
      await publishSoon(other, 't', data);
      await until(async () => (await to.call('pubsub', 'shardchannels')).length === 1);
    }
    const all = ['before', 'there', 'back'];
    assert.deepEqual([await inbox.take(3), await replay(other, 't', after)], [all, all]);
  });

  it('tells of a gap when the demoted primary had written more than its successor has', async function () {
    const { primary, replica } = await startPair(this);
    const name = await redisProxy(primary);
    const hub = node(name);
    const kept = await hub.publish('t', 'kept');
    await replicated(primary, replica);
    await replica.call('replicaof', 'no', 'one');
    await hub.publish('t', 'lost');
    name.target = replica.port;
    await primary.call('config', 'set', 'masterauth', 'wrong');
    await primary.call('replicaof', HOST, replica.port);
    await publishSoon(hub, 't', 'after');
    assert.deepEqual(await replay(hub, 't', kept), [GAP, 'after']);
  });

  it('tells of what a server lost as a replica, when it is the primary again with no restart', async function () {
    const { primary, replica } = await startPair(this, { appendOnly: true });
    const hub = node(primary);
    const kept = await hub.publish('t', 'kept');
    await replicated(primary, replica);
    await replica.call('replicaof', 'no', 'one');
    await hub.publish('t', 'lost');
    await hub.close();
    await primary.call('replicaof', HOST, replica.port);
    await replicated(replica, primary);
    await primary.call('replicaof', 'no', 'one');
    const other = node(primary);
    await other.publish('t', 'after');
    assert.deepEqual(await replay(other, 't', kept), [GAP, 'after']);
  });

  describe('gives out no offset twice after the clock was set back', () => {
    async function assertAllTold(server, lost) {
      const hub = node(server);
      const fresh = range(20, (n) => `new ${n}`);
      const ids = await Promise.all(fresh.map((data) => hub.publish('t', data)));
      assert.equal(new Set([...ids, ...lost]).size, ids.length + lost.length);
      for (const id of lost) assert.deepEqual(await replay(hub, 't', id), [GAP, ...fresh]);
      assert.deepEqual(await replay(hub, 't', ids[9]), fresh.slice(10));
    }

    it('when a replica takes over', async function () {
      const { primary, replica } = await startPair(this);
      const hub = node(primary);
      await stepClockBack(primary, hub);
      await replicated(primary, replica);
      await replica.call('replicaof', 'no', 'one');
      await assertAllTold(replica, await Promise.all(range(10, () => hub.publish('t', 'lost'))));
    });

    it('when an older append-only file is loaded', async function () {
      const redis = await startRedis(this, DURABLE);
      const hub = node(redis);
      await stepClockBack(redis, hub);
      const backup = join(tempFolder(), 'backup');
      cpSync(redis.folder, backup, { recursive: true });
      const lost = await Promise.all(range(10, () => hub.publish('t', 'lost')));
      await hub.close();
      await redis.kill();
      rmSync(redis.folder, { recursive: true });
      cpSync(backup, redis.folder, { recursive: true });
      await redis.start();
      await assertAllTold(redis, lost);
    });
  });
});
