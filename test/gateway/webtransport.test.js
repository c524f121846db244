import assert from 'node:assert/strict';

import { SignJWT } from 'jose';

import { hasHttp3 } from '../runtime/index.js';
import { startGateway } from '../support/gateway.js';
import { request } from '../support/http.js';
import { until } from '../support/redis.js';

const SECRET = 's'.repeat(32);
const sign = (seconds) =>
  new SignJWT({ subscribe: 'news', exp: Math.ceil(Date.now() / 1000) + seconds })
    .setProtectedHeader({ alg: 'HS256' })
    .sign(Buffer.from(SECRET));

if (hasHttp3) {
  describe('gateway access over HTTP/3', () => {
    it('gives a session only what its token grants, for as long as that is valid', async () => {
      const { PROVIDERS, webTransport } = await import('../support/webtransport.js');
      const { url, port } = await startGateway('--webtransport', '--public-metrics', '--jwt-secret', SECRET);
      const value = Buffer.from((await request(url, '/webtransport')).json.hash, 'hex');
      const connect = (path) =>
        webTransport(PROVIDERS['HTTP/3'], `https://127.0.0.1:${port}/topics/${path}`, {
          serverCertificateHashes: [{ algorithm: 'sha-256', value }],
        });
      const token = await sign(600);
      for (const path of ['news', `other?token=${token}`, `news%2Cother?token=${token}`]) {
        // The provider accepts a session before the gateway sees it, so a refusal may come as a close.
        const client = await connect(path).catch(() => {});
        await client?.closed.catch(() => {});
        assert.deepEqual(client?.messages.items ?? [], [], path);
      }
      const stats = async () => (await request(url, '/stats')).json;
      assert.deepEqual((await stats()).totals.refusals, { 401: 1, 403: 2 });

      const client = await connect(`news?token=${await sign(2)}`);
      assert.equal(JSON.parse(await client.messages.next()).gap, false);
      await client.closed.catch(() => {});
      await until(async () => (await stats()).totals.closes['token-expired'] === 1);
    });
  });
}
