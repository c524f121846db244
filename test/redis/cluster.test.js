import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { cursorOf } from '../hub/support.js';
import { range } from '../support/inbox.js';
import { joinCluster, replicated, startCluster, until } from '../support/redis.js';
import {
  DURABLE,
  follow,
  GAP,
  node,
  publishAll,
  publishSoon,
  reaches,
  replay,
  UNAVAILABLE,
} from './support.js';

const slotOf = (server, topic) => server.call('cluster', 'keyslot', topic);

describe('RedisBroker on a cluster', () => {
  it('spreads topics over the primaries, and serves the rest while one is down', async function () {
    const cluster = await startCluster(this, 3, DURABLE);
    const [hub, other] = [node(cluster), node(cluster.nodes[2])];
    const topics = [...range(40, (n) => `topic ${n}`), '}', '{}', 'é{x}'];
    const after = await cursorOf(other, topics);
    const { inbox } = await follow(hub, topics);
    await Promise.all(topics.map((topic) => other.publish(topic, topic, { idempotencyKey: 'k' })));
    topics.sort();
    assert.deepEqual(
      [(await inbox.take(43)).sort(), (await replay(hub, topics, after)).sort()],
      [topics, topics],
    );
    for (const server of cluster.nodes) {
      assert.ok((await server.call('dbsize')) > 0);
      assert.equal((await server.call('client', 'list')).match(/name=tidewire /g).length, 4);
      assert.doesNotMatch(await server.call('info', 'errorstats'), /MOVED/);
    }

    // "b" is in the first third of the slots, and "a" in the last.
    const cut = await follow(hub, 'b');
    await cluster.nodes[0].kill();
    await reaches(hub, 'unavailable');
    await assert.rejects(hub.publish('b', 'refused'), UNAVAILABLE);
    assert.deepEqual(await replay(hub, 'a', (await publishAll(hub, 'a', ['served']))[0]), ['served']);
    await cluster.nodes[0].start();
    await until(() => other.publish('b', 'back').catch(() => false));
    assert.deepEqual([await cut.inbox.next(), inbox.items], ['back', []]);
  });

  it('loses and repeats nothing while a slot moves to a new node', async function () {
    const cluster = await startCluster(this, 1);
    const [from] = cluster.nodes;
    const to = await joinCluster(this, cluster);
    const [hub, other] = range(2, () => node(cluster, { timeout: 10_000 }));
    const { inbox } = await follow(hub, 't');
    const slot = await slotOf(from, 't');
    const published = [];
    const publish = async () => {
      for (let i = 0; i < 20; i++)
        await nextTurn(published.push(other.publish('t', String(published.length))));
    };
    await publish();
    await Promise.all(published);
    await to.call('cluster', 'setslot', slot, 'importing', from.id);
    await from.call('cluster', 'setslot', slot, 'migrating', to.id);
    await publish();
    await from.call('migrate', '127.0.0.1', to.port, '', 0, 5000, 'keys', ...(await from.call('keys', '*')));
    await publish();
    await until(async () => /TRYAGAIN/.test(await to.call('info', 'errorstats')));
    for (const server of [to, from]) await server.call('cluster', 'setslot', slot, 'node', to.id);
    await publish();
    const ids = await Promise.all(published);
    assert.deepEqual(
      await inbox.take(80),
      ids.toSorted().map((id) => String(ids.indexOf(id))),
    );
    assert.equal(await to.call('xlen', 'tidewire:1:{t}:log'), 80);
  });

  it('follows a slot that moved unseen, as a publisher and as a subscriber', async function () {
    const cluster = await startCluster(this, 2);
    const [from, to] = cluster.nodes;
    const [hub, other] = range(2, () => node(cluster));
    await Promise.all([hub.ready(), other.ready()]);
    const slot = await slotOf(from, 'b');
    for (const server of [to, from]) await server.call('cluster', 'setslot', slot, 'node', to.id);
    const { inbox } = await follow(hub, 'b');
    await Promise.all(range(20, (n) => other.publish('b', String(n))));
    assert.deepEqual(await inbox.take(20), range(20, String));
  });

  it('subscribes again when Redis ends a subscription and keeps the slot', async function () {
    const cluster = await startCluster(this, 1);
    const [server] = cluster.nodes;
    const hub = node(cluster);
    const [{ inbox }, other] = [await follow(hub, 't'), await follow(hub, 'é')];
    const slot = await slotOf(server, 't');
    await Promise.all([server.call('cluster', 'delslots', slot), server.call('cluster', 'addslots', slot)]);
    await until(() => hub.publish('t', 'a').catch(() => false));
    await hub.publish('é', 'b');
    assert.deepEqual([await inbox.next(), await other.inbox.next()], ['a', 'b']);
    assert.match(await server.call('info', 'commandstats'), /ssubscribe:calls=3,/);
  });

  it('tells of a takeover by a replica that it was already connected to', async function () {
    const options = { appendOnly: true, args: ['--repl-diskless-sync-delay', 0] };
    const cluster = await startCluster(this, 1, options);
    const [primary] = cluster.nodes;
    const replica = await joinCluster(this, cluster, options);
    await replica.call('cluster', 'replicate', primary.id);
    const hub = node(replica);
    const [, after] = await publishAll(hub, 't', ['before']);
    await until(async () => (await replica.call('dbsize').catch(() => 0)) === 2);
    await primary.kill();
    await until(async () => /name=tidewire .*cmd=cluster\|slots/.test(await replica.call('client', 'list')));
    await replica.call('cluster', 'failover', 'takeover');
    await until(() => hub.publish('t', 'after').catch(() => false));
    await hub.ready();
    assert.deepEqual(await replay(hub, 't', after), [GAP, 'after']);
  });

  it('gives no gap when the primary hands over to its replica', async function () {
    const cluster = await startCluster(this, 1);
    const [primary] = cluster.nodes;
    const replica = await joinCluster(this, cluster);
    await replica.call('cluster', 'replicate', primary.id);
    await replicated(primary, replica);
    await until(async () => /slave/.test(await primary.call('cluster', 'nodes')));
    const [hub, other] = range(2, () => node(cluster));
    const { inbox } = await follow(hub, 't');
    const [after] = await publishAll(other, 't', ['before']);
    await replica.call('cluster', 'failover');
    await until(async () => /role:slave/.test(await primary.call('info')));
    await publishSoon(other, 't', 'after');
    assert.deepEqual(
      [await inbox.take(2), await replay(other, 't', after)],
      range(2, () => ['before', 'after']),
    );
  });

  it('goes on at a replica that takes over, and tells that the last messages may be lost', async function () {
    const options = { args: ['--repl-diskless-sync-delay', 0] };
    const cluster = await startCluster(this, 2, options);
    const [primary] = cluster.nodes;
    const replica = await joinCluster(this, cluster, options);
    await replica.call('cluster', 'replicate', primary.id);
    const hub = node(cluster);
    const { inbox } = await follow(hub, 'b');
    const [after] = await publishAll(hub, 'b', ['before']);
    await until(async () => (await replica.call('dbsize').catch(() => 0)) === 2);
    await primary.kill();
    await replica.call('cluster', 'failover', 'takeover');
    await until(() => hub.publish('b', 'after').catch(() => false));
    await hub.ready();
    assert.deepEqual(
      [await inbox.take(3), await replay(hub, 'b', after)],
      range(2, () => ['before', GAP, 'after']),
    );
  });
});
