import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';

import { afterTest } from '../support/cleanup.js';
import { sse, websocket } from '../support/clients.js';
import { launchGateway, startGateway } from '../support/gateway.js';
import { rawSocket, request } from '../support/http.js';
import { range } from '../support/inbox.js';
import { startRedis, until } from '../support/redis.js';

describe('gateway signals', () => {
  it('on SIGTERM answers long-polls, tells streams to reconnect, and exits', async () => {
    const { url, port, stop } = await startGateway();
    const waiting = await rawSocket(port, 'GET /topics/t?wait=300 HTTP/1.1\r\nHost: localhost\r\n\r\n');
    const clients = [await websocket(url, '/topics/t'), await sse(url, '/topics/t')];
    assert.equal(await stop(), 0);
    assert.match(await waiting.ended, /^HTTP\/1.1 200.*"messages":\[\]/s);
    for (const client of clients) assert.equal((await client.closed).code, 1012);
  });

  it('exits cleanly on a signal while it still waits for Redis', async () => {
    const mute = createServer((socket) => socket.resume().on('error', () => {})).listen(0, '127.0.0.1');
    afterTest(() => mute.close());
    await once(mute, 'listening');
    const { stop } = launchGateway('--drain-delay=20s', `--redis=redis://127.0.0.1:${mute.address().port}`);
    await once(mute, 'connection');
    assert.equal(await stop(), 0);
  });

  it('takes a signal that npm repeats as one, and ends at a later one', async () => {
    const { child, line } = await startGateway('--drain-delay=1h', '--drain-timeout=1h');
    const began = performance.now();
    child.kill('SIGTERM');
    await line(/draining/);
    await until(() => !child.kill('SIGTERM'));
    assert.deepEqual([child.exitCode, performance.now() - began >= 500], [143, true]);
  });

  for (const how of ['pause', 'destroy']) {
    it(`serves and exits although nobody reads its log: ${how}`, async () => {
      const { child, url } = await startGateway();
      child.stdout[how]();
      for (const path of range(100, () => `/${'x'.repeat(3000)}`))
        assert.equal((await request(url, path)).status, 404);
      child.kill('SIGTERM');
      const [code] = await once(child, 'exit');
      child.stdout.resume();
      assert.equal(code, 0);
    });
  }

  it('drops what a stalled log has no room for, and says how much', async () => {
    const { child, url, line } = await startGateway();
    child.stdout.pause();
    const headers = { 'user-agent': '"'.repeat(3500) };
    for (const path of range(750, () => '/none')) await request(url, path, { headers });
    child.stdout.resume();
    assert.ok(JSON.parse(await line(/lines were dropped/)).lines > 0);
  });

  it('takes a stuck worker with it at the deadline', async function () {
    const { url } = await startRedis(this);
    const { stop, line } = await startGateway('--workers=2', '--redis', url, '--drain-timeout=100ms');
    process.kill(JSON.parse(await line(/broker ready/)).pid, 'SIGSTOP');
    // This waits for the end of the log, which the worker holds open.
    assert.equal(await stop(), 1);
  });
});
