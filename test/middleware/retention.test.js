import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { getCookie, validateMessages } from 'tidewire/http';
import {
  basicAuth,
  bearerAuth,
  connectionLimit,
  MemoryRateLimitStore,
  MemorySessionStore,
} from 'tidewire/middleware';
import { z } from 'zod';

import { websocket } from '../support/clients.js';
import { deferred, range } from '../support/inbox.js';
import { BEHIND_PROXY } from '../support/middleware.js';
import { serve } from '../support/server.js';

const COUNT = 200;
const PADDING = 'p'.repeat(20_000);

/** The bytes of heap that stay in use after `work` has run for each index. */
async function growth(work) {
  const used = async () => (await nextTurn(), globalThis.gc(), process.memoryUsage().heapUsed);
  await work(COUNT);
  const before = await used();
  for (const index of range(COUNT)) await work(index);
  return (await used()) - before;
}

async function assertNoPaddingKept(work) {
  const bytes = await growth(work);
  assert.ok(bytes < (COUNT * PADDING.length) / 2, `${bytes} bytes are kept`);
}

describe('what outlives a request', () => {
  const kept = [];
  const keep = (value) => kept.push(value);
  const name = (index) => `a-name-of-some-length-${index}`;
  afterEach(() => kept.splice(0));

  for (const [what, middleware, request] of [
    [
      'the address of a connection',
      connectionLimit({ counter: { enter: (address) => (keep(address), { total: 1, own: 1 }), leave() {} } }),
      (index) => ['/', { 'x-forwarded-for': `${PADDING}${index},203.100.113.${index}` }],
    ],
    [
      'a cookie',
      (ctx, next) => (keep(getCookie(ctx, 'a')), next()),
      (index) => ['/', { cookie: `a=${name(index)}; b=${PADDING}` }],
    ],
    [
      'a token',
      bearerAuth({ query: 'token', verify: keep }),
      (index) => [`/?token=${name(index)}&b=${PADDING}`],
    ],
    [
      "a user's name",
      basicAuth({ verify: keep }),
      (index) => ['/', { authorization: `Basic ${btoa(`${name(index)}:${PADDING}`)}` }],
    ],
  ]) {
    it(`holds no more of it than ${what}`, async () => {
      const { app } = await serve(BEHIND_PROXY);
      app.get('/', middleware, () => 'ok');
      await assertNoPaddingKept((index) => {
        const [path, headers] = request(index);
        return app.inject(path, { headers });
      });
      assert.equal(new Set(kept).size, COUNT + 1);
    });
  }

  it('holds no more of it than the keys and records of the stores', async () => {
    const [rates, sessions] = [new MemoryRateLimitStore(), new MemorySessionStore()];
    const cut = (index) => `${name(index)};${PADDING}`.split(';')[0];
    await assertNoPaddingKept((index) => {
      rates.hit(cut(index), 60_000);
      sessions.create(cut(index), cut(index), 60_000);
    });
    assert.deepEqual([rates.hit(name(7), 60_000).count, sessions.read(name(7), 1)], [2, name(7)]);
  });

  it('counts two bytes for each character of a session that has a wide one', () => {
    const store = new MemorySessionStore({ maxSize: 50_000 });
    for (const key of 'ab') store.create(key, `€${PADDING}`, 60_000);
    assert.deepEqual([store.read('a', 1), store.read('b', 1)], [undefined, `€${PADDING}`]);
  });

  it('holds no more of what a socket read than the message that waits', async () => {
    const { app, url } = await serve();
    const [rule, second] = [deferred(), deferred()];
    const handlers = validateMessages(
      z.any().refine(() => rule),
      { decode: (data) => data, message: (_, data) => data.length === 1000 && second.resolve(data) },
    );
    const message = (conn, data) => {
      // The first message waits for the rule, and the second is part of a larger read.
      handlers.message(conn, data);
      handlers.message(conn, Buffer.alloc(65_536, 7).subarray(0, 1000));
      rule.resolve(true);
    };
    app.ws('/', { ...handlers, message });
    (await websocket(url, '/')).socket.send('first');
    const data = await second;
    assert.deepEqual([data, data.buffer.byteLength], [Buffer.alloc(1000, 7), 1000]);
  });
});
