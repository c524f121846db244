import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';

import { SignJWT, UnsecuredJWT } from 'jose';
import { HttpError } from 'tidewire';
import { authorize, jwtAuth } from 'tidewire/middleware';

import { websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { assertRefuses } from '../support/middleware.js';
import { serve } from '../support/server.js';

const SECRET = 's'.repeat(64);
const HS = { algorithms: ['HS256'], key: SECRET };
const ec = generateKeyPairSync('ec', { namedCurve: 'P-256' });
const pem = ec.publicKey.export({ type: 'spki', format: 'pem' });
const jwk = { ...ec.publicKey.export({ format: 'jwk' }), kid: 'one' };
const now = () => Math.floor(Date.now() / 1000);

function token(claims, key = SECRET, alg = 'HS256', kid) {
  return new SignJWT({ sub: 'ada', exp: now() + 600, ...claims })
    .setProtectedHeader({ alg, kid })
    .sign(typeof key === 'string' ? Buffer.from(key) : key);
}

/** `ask` resolves to the subject, or to the status and the cause of a refusal. */
async function guarded(options, ...more) {
  const server = await serve();
  server.app.get('/', jwtAuth(options), ...more, (ctx) => ctx.state.claims.sub);
  const ask = async (made) => {
    const answer = await request(server.url, '/', { headers: { authorization: `Bearer ${await made}` } });
    return answer.status === 200 ? answer.text : `${answer.status} ${answer.json.detail}`;
  };
  return { ...server, ask };
}

describe('jwtAuth', () => {
  it('goes by milliseconds, as the close of a connection does', async () => {
    const { ask } = await guarded({ ...HS, clockTolerance: 1 });
    assert.equal(await ask(token({ exp: (Date.now() - 2) / 1000 })), '401 The token has expired');
  });

  it('takes a key in every form', async () => {
    const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 });
    const ed = generateKeyPairSync('ed25519');
    const oct = { kty: 'oct', k: Buffer.from(SECRET).toString('base64url') };
    for (const [alg, signing, keys] of [
      ['HS512', SECRET, [SECRET, Buffer.from(SECRET), oct]],
      [
        'ES256',
        ec.privateKey,
        [pem, Buffer.from(pem), pem.replaceAll('\n', '\r\n'), jwk, ec.publicKey, ec.privateKey],
      ],
      ['RS256', rsa.privateKey, [rsa.publicKey]],
      ['PS384', rsa.privateKey, [rsa.publicKey]],
      ['EdDSA', ed.privateKey, [ed.publicKey]],
    ]) {
      for (const key of keys)
        assert.equal(await (await guarded({ algorithms: [alg], key })).ask(token({}, signing, alg)), 'ada');
    }
  });

  it('holds each of several keys to its own algorithms', async () => {
    const next = 'n'.repeat(32);
    const { ask } = await guarded({ algorithms: ['HS256', 'ES256'], key: [next, pem, SECRET] });
    for (const made of [token(), token({}, next), token({}, ec.privateKey, 'ES256')])
      assert.equal(await ask(made), 'ada');
    assert.match(await ask(token({}, pem)), /^401 .*signature is wrong/);
    assert.match(await ask(token({}, SECRET, 'HS512')), /^401 .*algorithm that is not allowed/);
    assert.match(await ask(new UnsecuredJWT({ exp: now() + 60 }).encode()), /^401 .*algorithm/);
    for (const text of ['a', 'a.b.c', '..', `${await token()}.x`])
      assert.match(await ask(text), /^401 .*well-formed/);
  });

  it('checks the claims', async () => {
    const accept = async (claims) => claims.jti ?? true;
    const { ask } = await guarded({
      ...HS,
      issuer: 'us',
      audience: ['chat'],
      maxAge: 600_000,
      clockTolerance: 60_000,
      accept,
    });
    const good = { iss: 'us', aud: ['mail', 'chat'], iat: now() };
    assert.equal(await ask(token({ ...good, exp: now() - 5 })), 'ada');
    for (const [claims, cause] of [
      [{ exp: now() - 61 }, /has expired/],
      [{ iat: now() - 700 }, /has expired/],
      [{ exp: undefined }, /exp claim is missing/],
      [{ nbf: now() + 600 }, /nbf claim is not accepted/],
      [{ iss: 'them' }, /iss claim is not accepted/],
      [{ aud: 'mail' }, /aud claim is not accepted/],
      [{ jti: 'revoked' }, /no longer accepted/],
    ])
      assert.match(await ask(token({ ...good, ...claims })), cause);
    assert.equal(await (await guarded({ ...HS, requiredClaims: [] })).ask(token({ exp: undefined })), 'ada');
  });

  it('finds the key in a set, fetches that once, and answers 503 while it cannot', async () => {
    const provider = await serve();
    let fetches = 0;
    provider.app.get('/keys', () => (fetches++ === 0 ? new HttpError(500) : { keys: [jwk] }));
    const signed = (kid) => token({}, ec.privateKey, 'ES256', kid);
    const remote = await guarded({ algorithms: ['ES256'], jwks: `${provider.url}/keys` });
    assert.match(await remote.ask(signed('one')), /^503 /);
    assert.match((await remote.errors.next()).message, /200 OK/);
    for (const { ask } of [remote, await guarded({ algorithms: ['ES256'], jwks: { keys: [jwk] } })]) {
      assert.equal(await ask(signed('one')), 'ada');
      assert.match(await ask(signed('two')), /^401 .*known keys/);
      assert.match(await ask(token()), /^401 .*algorithm/);
    }
    assert.equal(fetches, 2);
  });

  it('closes a connection at exp or at maxAge, with the tolerance', async () => {
    const { app, url } = await serve({ limits: { heartbeatTimeout: 100 } });
    const handlers = { open: (conn) => conn.send(conn.state.claims.sub) };
    app.ws('/exp', jwtAuth({ ...HS, query: 'token', clockTolerance: 10_000 }), handlers);
    app.ws('/age', jwtAuth({ ...HS, query: 'token', maxAge: 10_000 }), handlers);
    const end = Date.now() / 1000 + 1;
    const ends = Object.entries({ exp: { exp: end - 10 }, age: { iat: end - 10 } }).map(
      async ([path, claims]) => {
        const client = await websocket(url, `/${path}?token=${await token(claims)}`);
        return [await client.messages.next(), (await client.closed).code, Date.now() / 1000 >= end - 0.001];
      },
    );
    for (const outcome of await Promise.all(ends)) assert.deepEqual(outcome, ['ada', 4401, true]);
  });

  it('gives authorize its scopes', async () => {
    const { ask, url } = await guarded({ ...HS, optional: true }, authorize({ all: ['read', 'write'] }));
    for (const claims of [{ scope: 'write read' }, { scp: ['read'], permissions: ['write'] }])
      assert.equal(await ask(token(claims)), 'ada');
    assert.equal(await ask(token({ scope: 'read', scp: 7 })), '403 This needs the permission write');
    const { status, headers } = await request(url, '/');
    assert.deepEqual([status, headers['www-authenticate']], [401, 'Bearer realm="Restricted"']);
  });

  it('does not load jose before the first token', () => {
    const hook = `export const resolve = (name, context, next) => name === 'jose' ? Promise.reject(new Error('loaded')) : next(name, context)`;
    const script = `(await import('node:module')).register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(hook)}`)});
      console.log(typeof (await import('tidewire/middleware')).jwtAuth(${JSON.stringify(HS)}));
      await import('jose').catch((error) => console.log(error.message));`;
    assert.equal(
      String(execFileSync(process.execPath, ['--input-type=module', '-e', script], { stdio: 'pipe' })),
      'function\nloaded\n',
    );
  });

  it('refuses wrong options', () =>
    assertRefuses(jwtAuth, [
      [{ key: SECRET }, /algorithms must list/],
      [{ key: SECRET, algorithms: ['none'] }, /must be one of/],
      [{ algorithms: ['HS256'], key: undefined }, /either key or jwks/],
      [{ algorithms: ['HS256'], key: 'short' }, /no key fits HS256/],
      [{ algorithms: ['HS256'], key: pem }, /no key fits HS256/],
      [{ algorithms: ['ES384'], key: pem }, /no key fits ES384/],
      [{ algorithms: ['HS256'], key: [SECRET, pem] }, /fits none/],
      [{ algorithms: ['ES256'], key: '-----BEGIN junk' }, /cannot be read/],
      [{ algorithms: ['HS256'], jwks: { keys: [] } }, /HS algorithms/],
      [{ algorithms: ['ES256'], jwks: 'http://keys.example/' }, /https URL/],
      [{ algorithms: ['ES256'], jwks: 'keys.json' }, /https URL/],
      [{ ...HS, audience: undefined }, /audience must be/],
    ]));
});
