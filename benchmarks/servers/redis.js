import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { Redis } from 'ioredis';

let admin;

/** Redis with its append-only file, at the default of one fsync a second. It ends with this process. */
export async function start() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const dir = mkdtempSync(join(tmpdir(), 'tidewire-bench-'));
  const args = ['--port', port, '--bind', '127.0.0.1', '--dir', dir, '--save', '', '--appendonly', 'yes'];
  const child = spawn('redis-server', args.map(String), { stdio: ['ignore', 'pipe', 'inherit'] });
  process.on('exit', () => {
    child.kill('SIGKILL');
    rmSync(dir, { recursive: true, force: true, maxRetries: 3 });
  });
  await new Promise((resolve) =>
    child.stdout.on('data', (text) => /ready to accept/i.test(text) && resolve()),
  );
  admin = new Redis({ host: '127.0.0.1', port, lazyConnect: true });
  return port;
}

/** Redis's own, in microseconds. */
export async function cpu() {
  const info = await admin.info('cpu');
  return [...info.matchAll(/used_cpu_(?:sys|user):([\d.]+)/g)].reduce(
    (sum, [, seconds]) => sum + seconds * 1e6,
    0,
  );
}
