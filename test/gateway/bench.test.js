import assert from 'node:assert/strict';

import { runCommand, startGateway } from '../support/gateway.js';
import { freePort } from '../support/redis.js';
import { serve } from '../support/server.js';

const ENV = { TIDEWIRE_PUBLISH_KEY: 'k'.repeat(16) };
const SMALL = ['--subscribers=5', '--topics=2', '--rate=50', '--duration=200ms'];

describe('tidewire bench', () => {
  it('counts every delivery on each transport', async () => {
    const { url } = await startGateway(ENV);
    const runs = ['websocket', 'sse', 'poll'].map((transport) =>
      runCommand(['bench', url, ...SMALL, '--json', '--transport', transport], ENV),
    );
    for (const { code, out } of await Promise.all(runs)) {
      const { published, expected, delivered, faults, latency } = JSON.parse(out);
      assert.deepEqual([code, published, expected, delivered, faults], [0, 10, 25, 25, {}]);
      assert.ok(latency.p50 > 0 && latency.p50 <= latency.max);
    }
  });

  it('says what was refused, and fails', async () => {
    const { url } = await startGateway('--max-connections=5', ENV);
    const keyless = await runCommand(['bench', `${url}/`, ...SMALL]);
    assert.equal(keyless.code, 1);
    assert.match(keyless.out, /delivered {2}0 of 0.*fault {6}10 x not published: 401 To publish/s);
    const other = await serve();
    other.app.ws('/topics/{topic}', { open: (conn) => conn.send('hello') });
    for (const [args, code, message] of [
      [[other.url, '--subscribers=1'], 1, /^tidewire: cannot subscribe: it sent what no gateway sends/],
      [[url, '--subscribers=6'], 1, /cannot subscribe: 503 The server is at its limit of 5/],
      [[`http://127.0.0.1:${await freePort()}`, '--transport=sse'], 1, /cannot subscribe: .*ECONNREFUSED/],
      [['localhost:8080'], 2, /takes the URL of one gateway/],
    ]) {
      const result = await runCommand(['bench', ...args], ENV);
      assert.equal(result.code, code);
      assert.match(result.err, message);
    }
  });
});
