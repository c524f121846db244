import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { afterTest } from './cleanup.js';
import { freePort } from './redis.js';
import { need, tempFolder } from './system.js';

/**
 * Runs nginx until the test ends. `configure` takes a free loopback address, such as `127.0.0.1:40001`, and returns
 * the content of the `http` block. `log` has what nginx wrote.
 */
export async function startNginx(test, configure) {
  const program = need(test, 'nginx');
  const folder = tempFolder();
  const file = join(folder, 'nginx.conf');
  const temps = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
    .map((name) => `${name}_temp_path ${folder};`)
    .join(' ');
  for (let tries = 1; ; tries++) {
    const port = await freePort();
    const nginx = { port, url: `http://127.0.0.1:${port}`, log: '' };
    writeFileSync(
      file,
      `daemon off; master_process off; pid ${folder}/pid; error_log stderr notice; events {}
      http { access_log off; ${temps}\n${configure(`127.0.0.1:${port}`)}\n}`,
    );
    const child = spawn(program, ['-e', 'stderr', '-c', file], { stdio: ['ignore', 'ignore', 'pipe'] });
    const exited = once(child, 'close');
    afterTest(() => child.kill('SIGKILL') && exited);
    const listening = await new Promise((resolve) => {
      // It names its event method once it listens.
      child.stderr.on('data', (text) => /event method/.test((nginx.log += text)) && resolve(true));
      child.on('close', () => resolve(false));
    });
    if (listening) return nginx;
    // Another process may have taken the port meanwhile.
    if (tries === 3 || !/in use/.test(nginx.log)) throw new Error(`nginx ended:\n${nginx.log}`);
  }
}
