// What every store must do. `makeStore` is called in each test, with the test as `this`, and gives an empty store.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

import { rateLimit, session } from 'tidewire/middleware';

import { request } from './http.js';
import { range } from './inbox.js';
import { serve } from './server.js';

const LONG = 60_000;
/** No event tells of an expiry, so these tests wait it out. */
const SHORT = 30;
const outlast = () => sleep(SHORT + 20);

export function rateLimitStoreSuite(makeStore) {
  let store;
  beforeEach(async function () {
    store = await makeStore.call(this);
  });

  it('counts the hits of each key', async () => {
    const counts = [];
    for (const key of ['a', 'a', 'A', 'é :{*}\n', 'a']) counts.push((await store.hit(key, LONG)).count);
    assert.deepEqual(counts, [1, 2, 1, 1, 3]);
  });

  it('loses none of many hits at once', async () => {
    const hits = await Promise.all(range(200, () => store.hit('a', LONG)));
    assert.deepEqual(
      hits.map(({ count }) => count).sort((a, b) => a - b),
      range(200, (index) => index + 1),
    );
  });

  it('tells when the window ends, and does not extend it', async () => {
    const first = await store.hit('a', LONG);
    assert.ok(first.resetIn > LONG / 2 && first.resetIn <= LONG, String(first.resetIn));
    await outlast();
    assert.ok((await store.hit('a', LONG)).resetIn <= LONG - SHORT);
  });

  it('starts anew after the window', async () => {
    await store.hit('a', SHORT);
    await outlast();
    const { count, resetIn } = await store.hit('a', LONG);
    assert.equal(count, 1);
    assert.ok(resetIn > LONG / 2);
  });

  it('holds two servers to one limit', async () => {
    const statuses = [];
    const servers = [await serve(), await serve()];
    for (const { app } of servers) app.get('/', rateLimit({ limit: 2, store, name: 'api' }), () => 'ok');
    for (const { url } of [...servers, ...servers]) statuses.push((await request(url, '/')).status);
    assert.deepEqual(statuses, [200, 200, 429, 429]);
  });
}

export function sessionStoreSuite(makeStore) {
  let store;
  beforeEach(async function () {
    store = await makeStore.call(this);
  });

  it('gives back exactly what was stored, and undefined for the rest', async () => {
    const record = `{"text":"é😀\\n${'x'.repeat(70_000)}"}`;
    await store.create('a', record, LONG);
    assert.equal(await store.read('a', LONG), record);
    assert.equal(await store.read('A', LONG), undefined);
    assert.equal(await store.read('__proto__', LONG), undefined);
  });

  it('updates only a record that is there', async () => {
    assert.equal(await store.update('a', 'one', LONG), false);
    assert.equal(await store.read('a', LONG), undefined);
    await store.create('a', 'one', LONG);
    assert.equal(await store.update('a', 'two', LONG), true);
    assert.equal(await store.read('a', LONG), 'two');
  });

  it('deletes one record, also twice', async () => {
    for (const key of ['a', 'b']) await store.create(key, key, LONG);
    await store.delete('a');
    await store.delete('a');
    assert.equal(await store.update('a', 'back', LONG), false);
    assert.deepEqual([await store.read('a', LONG), await store.read('b', LONG)], [undefined, 'b']);
  });

  it('expires a record by the ttl of the last call', async () => {
    await store.create('created', 'x', SHORT);
    for (const key of ['read', 'updated', 'kept']) await store.create(key, 'x', LONG);
    await store.read('read', SHORT);
    await store.update('updated', 'x', SHORT);
    await outlast();
    assert.equal(await store.update('created', 'x', LONG), false);
    const left = await Promise.all(
      ['created', 'read', 'updated', 'kept'].map((key) => store.read(key, LONG)),
    );
    assert.deepEqual(left, [undefined, undefined, undefined, 'x']);
  });

  it('keeps a record for longer when it is read', async () => {
    await store.create('a', 'x', 300);
    await store.read('a', LONG);
    await sleep(320);
    assert.equal(await store.read('a', LONG), 'x');
  });

  it('shares a session between two servers', async () => {
    const [one, two] = [await serve(), await serve()];
    one.app.post('/', session({ store }), (ctx) => void (ctx.state.session.data.user = 'ada'));
    two.app.get('/', session({ store }), (ctx) => ctx.state.session.data);
    const { headers } = await request(one.url, '/', { method: 'POST' });
    const cookie = headers['set-cookie'][0].split(';')[0];
    assert.deepEqual((await request(two.url, '/', { headers: { cookie } })).json, { user: 'ada' });
  });
}
