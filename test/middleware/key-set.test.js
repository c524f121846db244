import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { generateKeyPairSync } from 'node:crypto';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';

import { SignJWT } from 'jose';
import { HttpError } from 'tidewire';
import { jwtAuth } from 'tidewire/middleware';

import { afterTest } from '../support/cleanup.js';
import { request } from '../support/http.js';
import { deferred, range } from '../support/inbox.js';
import { movableClock } from '../support/middleware.js';
import { serve } from '../support/server.js';

const MINUTE = 60_000;
const user = new AsyncLocalStorage();

function signer(kid) {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const sign = () =>
    new SignJWT().setProtectedHeader({ alg: 'ES256', kid }).setExpirationTime('1d').sign(privateKey);
  return { jwk: { ...publicKey.export({ format: 'jwk' }), kid }, sign };
}

/** The provider publishes the keys of its `signers`, and fails while it has none. */
async function setUp(...signers) {
  const provider = { signers, fetches: 0 };
  const issuer = await serve();
  issuer.app.get('/keys', async () => {
    provider.fetches++;
    await provider.delay;
    return provider.signers.length > 0
      ? { keys: provider.signers.map(({ jwk }) => jwk) }
      : new HttpError(429);
  });
  const { app, url, errors } = await serve();
  app.use((ctx, next) => user.run(ctx.query.get('user'), next));
  app.get('/', jwtAuth({ algorithms: ['ES256'], jwks: `${issuer.url}/keys?key=hunter2` }), () =>
    user.getStore(),
  );
  const ask = async ({ sign }, name = 'ada') =>
    await request(url, `/?user=${name}`, { headers: { authorization: `Bearer ${await sign()}` } });
  const check = async (who) => [(await ask(who)).status, provider.fetches];
  return { provider, errors, ask, check, advance: movableClock() };
}

describe('jwtAuth with a key set', () => {
  for (const [kind, first, second] of [
    ['named', signer('one'), signer('two')],
    ['unnamed', signer(), signer()],
  ]) {
    it(`follows a rotation of ${kind} keys, with at most one fetch in 30 s`, async () => {
      const { provider, check, advance } = await setUp(first);
      assert.deepEqual(await check(first), [200, 1]);
      provider.signers = [first, second];
      assert.deepEqual(await check(second), [401, 1]);
      advance(30_000);
      for (const who of [second, first]) assert.deepEqual(await check(who), [200, 2]);
      assert.deepEqual(await check(signer()), [401, 2]);
      provider.signers = [second];
      advance(10 * MINUTE);
      assert.deepEqual(await check(first), [401, 3]);
    });
  }

  it('waits ever longer for a provider that fails, and reports each fetch once', async () => {
    const ada = signer('one');
    const { provider, errors, ask, check, advance } = await setUp();
    for (const fetches of [1, 2]) assert.deepEqual(await check(ada), [503, fetches]);
    for (const [index, seconds] of [1, 2, 4, 8, 16, 32, 60].entries()) {
      advance(seconds * 1000);
      for (let i = 0; i < 3; i++) assert.deepEqual(await check(ada), [503, index + 3]);
    }
    assert.match((await ask(ada)).headers['retry-after'], /^(5\d|60)$/);
    for (const { message } of await errors.take(9))
      assert.match(message, /^The key set at http:\/\/127.0.0.1:\d+\/keys could not be fetched/);
    provider.signers = [ada];
    advance(MINUTE);
    assert.deepEqual(await check(ada), [200, 10]);
  });

  it('keeps its keys for an hour of an outage, and does not wait for the provider again', async () => {
    const ada = signer('one');
    const { provider, errors, ask, check, advance } = await setUp(ada);
    await ask(ada);
    provider.signers = [];
    advance(10 * MINUTE);
    assert.deepEqual(await check(ada), [200, 2]);
    provider.delay = deferred();
    assert.deepEqual([(await ask(ada)).status, errors.items.length], [200, 1]);
    provider.delay.resolve();
    await errors.take(2);
    advance(MINUTE);
    assert.deepEqual(await check(signer('two')), [503, 4]);
    advance(49 * MINUTE);
    assert.deepEqual(await check(ada), [503, 5]);
    await errors.take(2);
  });

  it("shares one fetch, which runs in no user's context", async () => {
    const ada = signer('one');
    const { provider, ask } = await setUp(ada);
    const seen = [];
    const trace = () => seen.push(user.getStore());
    subscribe('undici:request:create', trace);
    afterTest(() => unsubscribe('undici:request:create', trace));
    const answers = await Promise.all(range(4, (index) => ask(ada, `user${index}`)));
    assert.deepEqual(
      [answers.map(({ text }) => text), provider.fetches, seen],
      [range(4, (index) => `user${index}`), 1, [undefined]],
    );
  });
});
