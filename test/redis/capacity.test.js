import assert from 'node:assert/strict';

import { cursorOf } from '../hub/support.js';
import { range } from '../support/inbox.js';
import { redisBroker, startRedis, until } from '../support/redis.js';
import { figure, follow, GAP, listen, node, reaches, replay, through, UNAVAILABLE } from './support.js';

const MIB = 2 ** 20;

describe('RedisBroker at the limits of Redis', () => {
  describe('on a slow link', () => {
    it('lets an upload take many times the timeout', async function () {
      // The kernel takes most of this message at once, so the sender sees none of its progress.
      const slow = await through(await startRedis(this), (bytes, far, near) => {
        far.write(bytes);
        near.pause();
        setTimeout(() => near.resume(), bytes.length / 1000).unref();
      });
      const hub = node(slow, { timeout: 400 });
      await Promise.all([hub.publish('big', Buffer.alloc(1.5 * MIB)), hub.publish('small', 'x')]);
      assert.deepEqual([hub.state, hub.errors.items], ['ready', []]);
    });

    it('does not wait out the upload for a frozen server', async function () {
      const redis = await startRedis(this);
      const hub = node(redis, { timeout: 400 });
      await hub.publish('t', 'x');
      await hub.ready();
      redis.freeze();
      // The time that these bytes earn is far longer than the test may take.
      await assert.rejects(hub.publish('t', Buffer.alloc(16 * MIB)), { ...UNAVAILABLE, message: /timeout/ });
    });

    it('gives up on an upload that never arrives, although the server answers others', async function () {
      const stuck = await through(await startRedis(this), (bytes, far) => {
        if (bytes.includes('stuck')) far.cork();
        far.write(bytes);
      });
      const hub = node(stuck, { timeout: 400 });
      await assert.rejects(hub.publish('stuck', Buffer.alloc(64 * 1024)), {
        ...UNAVAILABLE,
        message: /timeout/,
      });
    });
  });

  describe('that takes no writes', () => {
    it('is unavailable while it is full, and still serves new subscribers and readers', async function () {
      const redis = await startRedis(this);
      const hub = node(redis, { timeout: 500 });
      const after = await cursorOf(hub, 'old');
      await hub.publish('old', 'kept');
      await hub.ready();
      await redis.call('config', 'set', 'maxmemory', 1);
      await reaches(hub, 'unavailable');
      assert.match((await hub.errors.next()).message, /OOM/);
      const late = node(redis, { timeout: 500 });
      const { inbox } = await follow(late, 'new');
      assert.deepEqual([late.state, await replay(late, 'old', after)], ['unavailable', ['kept']]);

      await redis.call('config', 'set', 'maxmemory', 0);
      await Promise.all([hub.ready(), late.ready()]);
      await hub.publish('new', 'room again');
      assert.equal(await inbox.next(), 'room again');
    });

    it('is unavailable while it has too few replicas', async function () {
      const redis = await startRedis(this, { args: ['--min-replicas-to-write', 1] });
      const hub = node(redis, { timeout: 500 });
      await assert.rejects(hub.publish('t', 'x'), { ...UNAVAILABLE, message: /NOREPLICAS/ });
      await reaches(hub, 'unavailable');
      await redis.call('config', 'set', 'min-replicas-to-write', 0);
      await hub.ready();
    });
  });

  describe('that evicts', () => {
    it('keeps idempotency keys while volatile-ttl makes room', async function () {
      const args = ['--maxmemory', '6mb', '--maxmemory-policy', 'volatile-ttl'];
      const redis = await startRedis(this, { args });
      const hub = node(redis);
      const id = await hub.publish('t', 'paid', { idempotencyKey: 'k' });
      for (let n = 0; (await figure(redis, /evicted_keys:(\d+)/)) < 10; n++)
        await hub.publish(`filler ${n}`, Buffer.alloc(100_000));
      assert.equal(await hub.publish('t', 'paid', { idempotencyKey: 'k' }), id);
      assert.deepEqual([hub.state, hub.errors.items], ['ready', []]);
    });

    it('refuses a key that it cannot check, until the evicted ones are too old to matter', async function () {
      const redis = await startRedis(this);
      const hub = node(redis, { idempotency: { age: 1000 } });
      const after = await hub.publish('t', 'paid', { idempotencyKey: 'k' });
      await redis.call('del', 'tidewire:1:{t}:seen');
      await assert.rejects(hub.publish('t', 'paid', { idempotencyKey: 'k' }), {
        ...UNAVAILABLE,
        message: /evicted/,
      });
      await hub.publish('t', 'no key');
      await until(() => hub.publish('t', 'later', { idempotencyKey: 'other' }).catch(() => false));
      assert.deepEqual(await replay(hub, 't', after), ['no key', 'later']);
    });

    it("knows a key although the topic's head was evicted", async function () {
      const redis = await startRedis(this);
      const hub = node(redis);
      const after = await hub.publish('t', 'paid', { idempotencyKey: 'k' });
      await redis.call('del', 'tidewire:1:{t}:head');
      await hub.publish('t', 'paid', { idempotencyKey: 'k' });
      assert.deepEqual(await replay(hub, 't', after), [GAP]);
    });
  });

  describe('that drops a subscriber at its default output limit', () => {
    it('tells of a gap for what history no longer holds, and hands on the rest', async function () {
      const redis = await startRedis(this);
      let subscribed;
      const way = await through(redis, (bytes, far) => {
        if (bytes.includes('ssubscribe')) subscribed = far;
        far.write(bytes);
      });
      const { inbox } = await follow(node(way, { timeout: 30_000 }), 't');
      const other = node(redis, { timeout: 30_000 });
      subscribed.pause();
      for (const n of range(12)) await other.publish('t', Buffer.alloc(8 * MIB, n));
      assert.deepEqual(await redis.call('pubsub', 'shardchannels'), []);
      subscribed.resume();
      const got = [];
      while (got.at(-1) !== 11) got.push(await inbox.next().then((item) => (item === GAP ? GAP : item[0])));
      // The kernel's buffers may have taken the first message whole.
      assert.deepEqual(got[0] === 0 ? got.slice(1) : got, [GAP, 8, 9, 10, 11]);
    });

    it("interrupts the relay's listeners", async function () {
      const { relay } = redisBroker(await startRedis(this), { timeout: 20_000 });
      const { interruptions } = await listen(relay, 'a');
      await relay.send('a', Buffer.alloc(33 * MIB));
      assert.equal((await interruptions.next()).code, UNAVAILABLE.code);
    });
  });
});
