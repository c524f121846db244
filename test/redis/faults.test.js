import assert from 'node:assert/strict';
import { cpSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';

import fc from 'fast-check';

import { cursorOf, dataOf, live, Session } from '../hub/support.js';
import { openPage } from '../support/browser.js';
import { websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { deferred, range } from '../support/inbox.js';
import { redisProxy, startRedis, until } from '../support/redis.js';
import { tempFolder } from '../support/system.js';
import {
  distant,
  DURABLE,
  figure,
  follow,
  GAP,
  node,
  publishAll,
  reaches,
  replay,
  UNAVAILABLE,
} from './support.js';

/** Runs `action` while a hub cannot reach its server. */
async function whileCut(hub, proxy, action) {
  proxy.blocked = true;
  proxy.cut();
  await reaches(hub, 'unavailable');
  await action();
  proxy.blocked = false;
  await hub.ready();
}

describe('RedisBroker under faults', () => {
  for (const [fault, repair] of [
    ['kill', 'start'],
    ['stop', 'start'],
    ['freeze', 'thaw'],
  ]) {
    it(`refuses quickly, keeps subscribers, and goes on with no gap: ${fault}`, async function () {
      const redis = await startRedis(this, DURABLE);
      const hub = node(redis, { timeout: 500 });
      const states = [hub.state];
      hub.on('state', (state, error) => states.push(error?.code ?? state));
      const { app, url } = await live(hub, (conn, ctx) => hub.subscribe(ctx.query.get('topic'), conn));
      app.get('/publish', () => hub.publish('other', 'x'));
      const quiet = await follow(hub, 'quiet');
      const [after] = await publishAll(hub, 't', ['before']);
      const session = await follow(hub, 't', after);
      const client = await websocket(url, '/?topic=t');
      const waiting = hub.read('t', { wait: 60_000 });

      await redis[fault]();
      assert.equal((await request(url, '/publish')).status, 503);
      const refused = await Promise.race([
        Promise.allSettled(
          range(500, (n) => (n % 2 ? hub.publish('t', 'refused') : hub.read('t', { after, wait: 60_000 }))),
        ),
        nextTurn([]),
      ]);
      assert.equal(refused.filter(({ reason }) => reason.code === UNAVAILABLE.code).length, 500);
      await assert.rejects(hub.read('new', { wait: 60_000 }), UNAVAILABLE);
      assert.deepEqual(await (await websocket(url, '/?topic=new')).closed, {
        code: 1011,
        message: 'broker-error',
      });
      assert.deepEqual(
        [hub.stats, hub.errors.items.length],
        [{ topics: 2, subscriptions: 3, reads: 1, published: 1 }, 1],
      );

      await redis[repair]();
      const other = node(redis);
      for (const topic of ['t', 'quiet']) await other.publish(topic, 'after');
      await hub.ready();
      assert.deepEqual(
        [
          await session.inbox.take(2),
          await client.messages.next(),
          await quiet.inbox.next(),
          dataOf(await waiting),
        ],
        [['before', 'after'], 'after', 'after', ['after']],
      );
      assert.deepEqual(states, ['connecting', 'ready', UNAVAILABLE.code, 'ready']);
    });
  }

  it('starts without Redis, and notices a freeze with no traffic', async function () {
    const redis = await startRedis(this);
    await redis.kill();
    const hub = node(redis, { timeout: 200 });
    assert.match((await hub.errors.next()).message, /ECONNREFUSED/);
    await Promise.all([hub.ready(), redis.start()]);
    redis.freeze();
    await reaches(hub, 'unavailable');
    await assert.rejects(Promise.all([hub.ready(), hub.close()]), { code: 'ERR_HUB_CLOSED' });
  });

  it('does not take its own stalled event loop for a frozen Redis', async function () {
    const hub = node(await startRedis(this), { timeout: 500 });
    await hub.ready();
    const published = hub.publish('t', 'x');
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 900);
    await published;
    assert.deepEqual([hub.state, hub.errors.items], ['ready', []]);
  });

  it('bounds what awaits an answer, and names the limit', async function () {
    const redis = await startRedis(this);
    const hub = node(redis, { maxPending: 5, maxPendingBytes: 10_000 });
    const after = await cursorOf(hub, 't');
    await follow(hub, 't');
    const reads = await Promise.allSettled(range(6, (n) => hub.read('t', { after, limit: n + 1 })));
    assert.deepEqual(
      reads.map(({ reason }) => /maxPending/.test(reason)),
      [...range(5, () => false), true],
    );
    redis.freeze();
    const pending = [hub.publish('t', 'x'.repeat(6000))];
    await assert.rejects(hub.publish('t', 'x'.repeat(6000)), /10000 bytes .*maxPendingBytes/);
    pending.push(...range(4, () => hub.publish('t', 'x')));
    await assert.rejects(hub.publish('t', 'x'), /5 commands .*maxPending/);
    redis.thaw();
    await Promise.all(pending);
    assert.equal((await replay(hub, 't', after)).length, 5);
  });

  it('never resends a publish whose answer was lost, and a retry with its key adds nothing', async function () {
    const redis = await startRedis(this);
    const proxy = await redisProxy(redis);
    const hub = node(proxy);
    const [after] = await publishAll(hub, 't', ['first']);
    proxy.mute = true;
    const lost = Promise.allSettled([
      hub.publish('t', 'plain'),
      hub.publish('t', 'keyed', { idempotencyKey: 'k' }),
    ]);
    await until(async () => (await redis.call('xlen', 'tidewire:1:{t}:log')) === 3);
    await whileCut(hub, proxy, () => (proxy.mute = false));
    assert.deepEqual(
      (await lost).map(({ reason }) => reason.code),
      [UNAVAILABLE.code, UNAVAILABLE.code],
    );
    const id = await hub.publish('t', 'keyed', { idempotencyKey: 'k' });
    const batch = await hub.read('t', { after });
    assert.deepEqual([dataOf(batch), batch.cursor], [['first', 'plain', 'keyed'], id]);
  });

  it('keeps the order of publishes when Redis has lost its scripts, and refuses when it is full', async function () {
    const redis = await startRedis(this);
    const hub = node(redis);
    const [, after] = await publishAll(hub, 't', ['first']);
    await redis.call('script', 'flush');
    const published = [];
    for (const n of range(50)) await nextTurn(published.push(hub.publish('t', String(n))));
    await Promise.all(published);
    await redis.call('config', 'set', 'maxmemory', 1);
    await assert.rejects(hub.publish('t', 'x'), { ...UNAVAILABLE, message: /OOM/ });
    assert.deepEqual(await replay(hub, 't', after), range(50, String));
  });

  for (const [name, history, expected] of [
    ['catches up', 5000, range(2500, String)],
    ['tells of what was trimmed', 2, [GAP, '2498', '2499']],
    ['tells of a gap with no history', 0, [GAP]],
  ]) {
    it(`${name} after a node was cut off`, async function () {
      const redis = await startRedis(this);
      const proxy = await redisProxy(redis);
      const [hub, other] = [node(proxy, { history }), node(redis, { history })];
      const [busy, quiet] = [await follow(hub, 't'), await follow(hub, 'quiet')];
      await whileCut(hub, proxy, () => Promise.all(range(2500, (n) => other.publish('t', String(n)))));
      assert.deepEqual(await busy.inbox.take(expected.length), expected);
      await until(async () => (await redis.call('pubsub', 'shardchannels')).length === 2);
      for (const topic of ['t', 'quiet']) await other.publish(topic, 'live');
      assert.deepEqual([await busy.inbox.next(), await quiet.inbox.next()], ['live', 'live']);
    });
  }

  it('catches up after Redis has dropped it for reading too slowly', async function () {
    const redis = await startRedis(this, { args: ['--client-output-buffer-limit', 'pubsub', '100kb', 0, 0] });
    const hub = node(redis);
    const { inbox } = await follow(hub, 't');
    await Promise.all(range(40, (n) => hub.publish('t', `${n} ${'x'.repeat(200_000)}`)));
    assert.deepEqual(
      (await inbox.take(40)).map((text) => parseInt(text)),
      range(40),
    );
    assert.equal(hub.errors.items[0].code, UNAVAILABLE.code);
  });

  it('bounds the live messages that wait for a repair, and tries the repair again', async function () {
    const redis = await startRedis(this);
    await redis.call('acl', 'setuser', 'app', 'on', '>pw', '~*', '&*', '+@all');
    const history = { bytes: 2 ** 26 };
    const [hub, other] = [
      node({ url: `redis://app:pw@127.0.0.1:${redis.port}` }, { history }),
      node(redis, { history }),
    ];
    const { inbox } = await follow(hub, 't');
    await redis.call('acl', 'setuser', 'app', '-evalsha', '-ssubscribe');
    await redis.dropClients(['pubsub']);
    await other.publish('t', '0');
    await redis.call('acl', 'setuser', 'app', '+ssubscribe');
    await until(async () => (await redis.call('pubsub', 'shardchannels')).length === 1);
    for (let n = 1; n < 40; n++) await other.publish('t', `${n} ${'x'.repeat(2 ** 20)}`);
    assert.deepEqual(inbox.items, []);
    await redis.call('acl', 'setuser', 'app', '+evalsha');
    assert.deepEqual(
      (await inbox.take(40)).map((text) => parseInt(text)),
      range(40),
    );
  });

  it('does not remember the key of a publish that Redis failed to store', async function () {
    const redis = await startRedis(this);
    const hub = node(redis);
    const after = await cursorOf(hub, 't');
    await redis.call('acl', 'setuser', 'default', '-xadd');
    await assert.rejects(hub.publish('t', 'x', { idempotencyKey: 'k' }), UNAVAILABLE);
    await redis.call('acl', 'setuser', 'default', '+xadd');
    await hub.publish('t', 'x', { idempotencyKey: 'k' });
    assert.deepEqual(await replay(hub, 't', after), ['x']);
  });

  it('answers reads after a reconnect although new ones keep coming', async function () {
    const redis = await startRedis(this);
    const proxy = await redisProxy(await distant(redis, 80));
    const [hub, other] = [node(proxy, { history: 10_000 }), node(redis, { history: 10_000 })];
    await follow(hub, 't');
    let after;
    await whileCut(hub, proxy, async () => {
      after = (await Promise.all(range(3000, () => other.publish('t', 'x')))).at(-1);
    });
    const reads = [];
    let answered = 0;
    while (answered === 0 && reads.length < 1000) {
      const read = hub.read('t', { after }).then(
        () => answered++,
        ({ code }) => assert.equal(code, UNAVAILABLE.code),
      );
      reads.push(read);
      await sleep(2);
    }
    assert.ok(answered > 0, `none of ${reads.length} reads was answered`);
    await Promise.all(reads);
  });

  it("has a browser's EventSource come back with its cursor through an outage", async function () {
    this.timeout(60_000);
    const redis = await startRedis(this);
    const proxy = await redisProxy(redis);
    const [hub, other] = [node(proxy), node(redis)];
    const { app, url, opened, closed } = await live(hub, (conn) => {
      conn.retry(20);
      hub.subscribe('t', conn);
    });
    app.get('/page', () => 'page');
    const page = await openPage(this);
    await page.goto(`${url}/page`);
    await page.evaluate(`seen = []; source = new EventSource('/');
      for (const name of ['message', 'gap']) source.addEventListener(name, ({ data }) => seen.push(data))`);
    const conn = await opened.next();
    const id = await hub.publish('t', 'before');
    await page.waitForFunction('seen.length === 1');
    await whileCut(hub, proxy, async () => {
      conn.close();
      await other.publish('t', 'during');
      const kinds = (await closed.take(4)).map(({ kind }) => kind);
      assert.deepEqual(kinds, ['server-close', ...range(3, () => 'broker-error')]);
    });
    await other.publish('t', 'after');
    await page.waitForFunction('seen.length >= 3');
    assert.deepEqual(await page.evaluate('seen'), ['before', 'during', 'after']);
    assert.deepEqual(new Set(opened.items.map(({ lastEventId }) => lastEventId)), new Set([id]));
  });

  it('lets a replay that has begun wait out an outage', async function () {
    const proxy = await redisProxy(await startRedis(this));
    const hub = node(proxy);
    const [after] = await publishAll(
      hub,
      't',
      range(3, (n) => `${n} ${'x'.repeat(200_000)}`),
    );
    const drained = deferred();
    const session = Object.assign(new Session(), { drained: () => drained });
    await hub.subscribe('t', session, { after }).ready;
    await whileCut(hub, proxy, () => nextTurn(drained.resolve()));
    assert.deepEqual(
      (await session.inbox.take(3)).map((text) => parseInt(text)),
      range(3),
    );
  });

  describe('tells of lost data as a gap', () => {
    for (const [name, lose] of Object.entries({
      'a flush': (redis) => redis.call('flushall'),
      'an evicted head': (redis) => redis.call('del', 'tidewire:1:{t}:head'),
      'a restart with no file': (redis) => redis.restart({ keepData: false }),
    })) {
      it(name, async function () {
        const redis = await startRedis(this);
        const hub = node(redis);
        const ids = await publishAll(hub, 't', ['a', 'b']);
        const { inbox } = await follow(hub, 't');
        await lose(redis);
        const other = node(redis);
        for (const data of 'xyz') await other.publish('t', data);
        assert.deepEqual(await inbox.take(4), [GAP, ...'xyz']);
        for (const id of ids) assert.deepEqual(await replay(other, 't', id), [GAP, ...'xyz']);
      });
    }

    it('a flush, but not to one who subscribes while it is told', async function () {
      const redis = await startRedis(this);
      const hub = node(redis);
      const joined = deferred();
      await hub.subscribe('t', new Session(), { onGap: () => joined.resolve(follow(hub, 't')) }).ready;
      await redis.call('flushall');
      await hub.publish('t', 'x');
      assert.equal(await (await joined).inbox.next(), 'x');
    });

    it('a flush with no history, and still hands on what follows it', async function () {
      const redis = await startRedis(this);
      const hub = node(redis, { history: false });
      const { inbox } = await follow(hub, 't');
      await redis.call('flushall');
      for (const data of 'xy') hub.publish('t', data);
      assert.deepEqual(await inbox.take(3), [GAP, ...'xy']);
    });

    it('an evicted stream, only to those who needed it', async function () {
      const redis = await startRedis(this);
      const hub = node(redis, { history: { bytes: 3 } });
      const ids = await publishAll(hub, 't', [...'abc']);
      await redis.call('del', 'tidewire:1:{t}:log');
      for (const data of 'xyz') await hub.publish('t', data);
      assert.deepEqual(
        [await replay(hub, 't', ids[2]), await replay(hub, 't', ids[3])],
        [[GAP, ...'xyz'], [...'xyz']],
      );
    });

    it('a restart from an older snapshot, also to those who never saw what was lost', async function () {
      const redis = await startRedis(this);
      const hub = node(redis);
      const [start, saved] = await publishAll(hub, 't', ['saved']);
      await redis.call('save');
      const lost = await hub.publish('t', 'lost');
      const { inbox } = await follow(hub, 't', lost);
      await redis.restart();
      const other = node(redis);
      for (const data of 'xy') await other.publish('t', data);
      assert.deepEqual(await inbox.take(3), [GAP, ...'xy']);
      for (const id of [saved, lost]) assert.deepEqual(await replay(other, 't', id), [GAP, ...'xy']);
      assert.deepEqual(await replay(other, 't', start), ['saved', GAP, ...'xy']);
    });

    it('a restart from an older append-only file, with no node left that knew better', async function () {
      const redis = await startRedis(this, DURABLE);
      const hub = node(redis);
      await hub.publish('t', 'saved');
      const backup = join(tempFolder(), 'backup');
      cpSync(redis.folder, backup, { recursive: true });
      const [, ...lost] = await publishAll(hub, 't', ['lost', 'too']);
      await hub.close();
      await redis.kill();
      rmSync(redis.folder, { recursive: true });
      cpSync(backup, redis.folder, { recursive: true });
      await redis.start();
      const other = node(redis);
      assert.deepEqual(await replay(other, 't', lost[0]), [GAP]);
      for (const data of 'xyz') await other.publish('t', data);
      for (const id of lost) assert.deepEqual(await replay(other, 't', id), [GAP, ...'xyz']);
    });
  });

  it('gives no false gap when checks race with live messages and there is no history', async function () {
    const redis = await startRedis(this);
    const hub = node(redis, { history: false, topicTtl: 1200 });
    const { inbox } = await follow(hub, 't');
    let count = 0;
    while ((await figure(redis, /cmdstat_pttl:calls=(\d+)/)) < 5)
      await Promise.all(range(100, () => hub.publish('t', String(count++))));
    assert.deepEqual(await inbox.take(count), range(count, String));
  });

  for (const history of [10_000, 4]) {
    it(`gives every numbered message once and in order, or a gap, through seeded faults: history ${history}`, async function () {
      this.timeout(120_000);
      const redis = await startRedis(this, DURABLE);
      const proxies = await Promise.all(range(3, () => redisProxy(redis)));
      const hubs = proxies.map((proxy) => node(proxy, { history }));
      const topics = ['a', 'b'];
      const start = await cursorOf(hubs[0], topics);
      const readers = range(5, () => ({ cursor: start, seen: { a: [], b: [] }, gaps: 0, ended: new Set() }));
      const take = (reader, { id, cursor, topic, data, gap }) => {
        reader.cursor = id ?? cursor;
        if (gap) reader.gaps++;
        if (data === 'end') reader.ended.add(topic);
        else if (id) reader.seen[topic].push(Number(data));
      };
      /** Tries one hub after the other. */
      const persist = async (at, action) => {
        for (; ; await sleep(5)) {
          try {
            return await action(hubs[at++ % 3]);
          } catch (error) {
            assert.equal(error.code, UNAVAILABLE.code);
          }
        }
      };
      const move = (reader, at) => {
        reader.session?.close();
        const session = (reader.session = Object.assign(new Session(), {
          send: (json) => take(reader, JSON.parse(json)),
        }));
        hubs[at % 3].subscribe(topics, session, { after: reader.cursor, envelope: true });
      };
      const [poller, ...streams] = readers;
      streams.forEach(move);
      const polling = (async () => {
        for (let at = 0; poller.ended.size < 2; at++) {
          const batch = await persist(at, (hub) =>
            hub.read(topics, { after: poller.cursor, wait: 50, limit: 7 }),
          );
          for (const item of [...batch.messages, batch]) take(poller, item);
        }
      })();

      const kinds = [...range(12, () => 'publish'), 'move', 'move', 'cut', 'pubsub', 'normal', 'scripts'];
      const steps = fc.sample(fc.noBias(fc.tuple(fc.constantFrom(...kinds), fc.nat(11), fc.nat(6))), 500);
      const published = [];
      for (const [index, [kind, who, pause]] of steps.entries()) {
        if (index === 250) await redis.restart();
        if (kind === 'move') move(streams[who % 4], pause);
        else if (kind === 'cut') proxies[who % 3].cut();
        else if (kind === 'scripts') await redis.call('script', 'flush');
        else if (kind !== 'publish') await (who < 3 && redis.dropClients([kind]));
        else {
          const [topic, data] = [topics[who % 2], String(index)];
          const sent = persist(who, (hub) => hub.publish(topic, data, { idempotencyKey: data }));
          published.push(sent.then((id) => ({ topic, index, offset: parseInt(id.split('.')[3], 36) })));
        }
        for (const reader of streams) if (reader.session.readyState === 'closed') move(reader, who);
        await sleep(pause);
      }
      const acknowledged = (await Promise.all(published)).sort((a, b) => a.offset - b.offset);
      for (const topic of topics)
        await persist(0, (hub) => hub.publish(topic, 'end', { idempotencyKey: 'end' }));
      await until(() => {
        for (const reader of streams) if (reader.session.readyState === 'closed') move(reader, 0);
        return readers.every(({ ended }) => ended.size === 2);
      });
      await polling;

      for (const { seen, gaps } of readers) {
        if (history > steps.length) assert.equal(gaps, 0);
        for (const topic of topics) {
          const all = acknowledged.filter((message) => message.topic === topic).map(({ index }) => index);
          assert.deepEqual(seen[topic], gaps === 0 ? all : all.filter((n) => seen[topic].includes(n)));
        }
      }
    });
  }
});
