import assert from 'node:assert/strict';
import { generateKeyPairSync } from 'node:crypto';

import { decodeJwt, SignJWT } from 'jose';

import { openPage } from '../support/browser.js';
import { nodeServer } from '../support/engine.js';
import { runCommand, startGateway } from '../support/gateway.js';
import { request } from '../support/http.js';
import { startRedis } from '../support/redis.js';
import { serve } from '../support/server.js';

const SECRET = 's'.repeat(32);
const now = () => Math.floor(Date.now() / 1000);
const sign = (claims, key = Buffer.from(SECRET), alg = 'HS256') =>
  new SignJWT({ exp: now() + 600, subscribe: 't', ...claims })
    .setProtectedHeader({ alg, kid: alg })
    .sign(key);
const poll = async (url, token) => await request(url, `/topics/t?wait=0&token=${await token}`);

describe('gateway tokens', () => {
  it("takes a provider's tokens for its own audience, on several workers", async function () {
    const pairs = {
      RS256: generateKeyPairSync('rsa', { modulusLength: 2048 }),
      ES384: generateKeyPairSync('ec', { namedCurve: 'P-384' }),
      EdDSA: generateKeyPairSync('ed25519'),
    };
    const keys = Object.entries(pairs).map(([kid, { publicKey }]) => ({
      ...publicKey.export({ format: 'jwk' }),
      kid,
    }));
    const [provider, redis] = [await serve(), await startRedis(this)];
    provider.app.get('/keys', () => ({ keys }));
    const { url, publish, lines, stop } = await startGateway(
      ...['--workers=2', '--redis', redis.url, '--jwt-audience=push,chat'],
      { TIDEWIRE_JWKS_URL: `${provider.url}/keys`, TIDEWIRE_JWT_ISSUER: 'https://id.example/' },
    );
    const good = { iss: 'https://id.example/', aud: ['mail', 'chat'] };
    for (const [alg, { privateKey }] of Object.entries(pairs))
      assert.equal((await poll(url, sign(good, privateKey, alg))).status, 200, alg);
    for (const [claims, status, error, detail] of [
      [{ aud: 'mail' }, 401, 'invalid_token', /aud claim is not accepted/],
      [{ aud: undefined }, 401, 'invalid_token', /aud claim is missing/],
      [{ iss: 'https://id.example' }, 401, 'invalid_token', /iss claim is not accepted/],
      [{ subscribe: 'other' }, 403, 'insufficient_scope', /may not subscribe/],
    ]) {
      const { json, headers } = await poll(
        url,
        sign({ ...good, ...claims }, pairs.EdDSA.privateKey, 'EdDSA'),
      );
      assert.deepEqual(
        [json.status, headers['www-authenticate']],
        [status, `Bearer realm="tidewire", error="${error}"`],
      );
      assert.match(json.detail, detail);
    }
    assert.deepEqual([(await poll(url, sign(good))).status, (await publish('t', 'x')).status], [401, 401]);
    await stop();
    assert.doesNotMatch(lines.join(), /set --jwt-audience/);
  });

  it('warns of a key set with no audience, and logs why it cannot be fetched', async () => {
    const provider = await serve();
    const { url, line } = await startGateway('--jwks-url', `${provider.url}/nowhere`);
    await line(/"level":"warn".*set --jwt-audience/);
    const { privateKey } = generateKeyPairSync('ed25519');
    assert.equal((await poll(url, sign({}, privateKey, 'EdDSA'))).status, 503);
    await line(/"level":"error".*The key set at .*\/nowhere could not be fetched/);
  });

  it('takes what the command signs with the same variables, and allows for a clock that is ahead', async () => {
    const env = {
      TIDEWIRE_JWT_SECRET: SECRET,
      TIDEWIRE_JWT_AUDIENCE: 'push',
      TIDEWIRE_JWT_ISSUER: 'us,them',
    };
    const [{ url }, { out }] = await Promise.all([
      startGateway(env),
      runCommand(['token', '--subscribe=t'], env),
    ]);
    const { aud, iss } = decodeJwt(out.trim());
    assert.deepEqual([aud, iss, (await poll(url, out.trim())).status], ['push', 'us', 200]);
    assert.equal((await poll(url, sign({ aud, iss, nbf: now() + 5 }))).status, 200);
    assert.match((await poll(url, sign({ aud, iss, nbf: now() + 60 }))).json.detail, /nbf claim/);
  });

  it('lets only a named page in Chromium use the token in its cookie', async function () {
    const page = await openPage(this);
    // Other ports are the same site, so the browser sends the cookie for both.
    const [foreign, friend] = [await nodeServer(), await nodeServer()];
    const gateway = await startGateway('--jwt-secret', SECRET, '--jwt-cookie=jwt', '--origin', friend.url);
    const { url } = gateway;
    const token = await sign({ publish: 't' });
    const { cursor } = (await poll(url, token)).json;
    const attempt = (topic) => {
      const opens = (stream) =>
        new Promise((resolve) => {
          stream.onopen = () => resolve(!stream.close());
          stream.onerror = () => resolve(false);
        });
      const succeeds = (...args) =>
        fetch(...args).then(
          ({ ok }) => ok,
          () => false,
        );
      const post = { method: 'POST', credentials: 'include', body: globalThis.origin };
      return Promise.all([
        opens(new globalThis.WebSocket(topic.replace('http', 'ws'))),
        opens(new globalThis.EventSource(topic, { withCredentials: true })),
        succeeds(`${topic}?wait=0`, { credentials: 'include' }),
        succeeds(topic, post),
        succeeds(topic, { ...post, headers: { 'idempotency-key': 'needs a preflight' } }),
      ]);
    };
    const assertPage = async (site, allowed) => {
      await page.goto(site.url);
      assert.deepEqual(await page.evaluate(attempt, `${url}/topics/t`), Array(5).fill(allowed));
    };
    await assertPage(friend, false);
    await page.context().addCookies([{ name: 'jwt', value: token, url, httpOnly: true, sameSite: 'Lax' }]);
    await assertPage(foreign, false);
    await assertPage(friend, true);
    const form = { cookie: `jwt=${token}`, 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'document' };
    assert.equal((await gateway.publish('t', 'a form with no Origin', form)).status, 403);
    assert.deepEqual(
      (await gateway.poll('t', `after=${cursor}&token=${token}`)).messages.map(({ data }) => data),
      [friend.url, friend.url],
    );
  });

  for (const origin of ['*', 'null']) {
    it(`allows no credentials with --origin ${origin}`, async () => {
      const { url } = await startGateway('--publish-key', SECRET, '--origin', origin);
      const { headers } = await request(url, '/topics/t?wait=0', { headers: { origin: 'null' } });
      assert.deepEqual(
        [headers['access-control-allow-origin'], headers['access-control-allow-credentials']],
        [origin, undefined],
      );
    });
  }
});
