import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

import { afterTest } from './cleanup.js';
import { request } from './http.js';

export const BIN = fileURLToPath(new URL('../../dist/gateway/bin.js', import.meta.url));

/** Runs a Node program until it prints its URL. `stop` resolves to its exit code. */
export async function startProgram(args, env) {
  const child = spawn(process.execPath, args, {
    stdio: ['ignore', 'pipe', 'inherit'],
    env: { ...process.env, ...env },
  });
  const exited = once(child, 'close');
  const stop = async () => {
    child.kill('SIGTERM');
    return (await exited)[0];
  };
  afterTest(stop);
  const [url, port] = /http:\/\/127\.0\.0\.1:(\d+)/.exec(
    await Promise.race([once(child.stdout, 'data'), exited]),
  );
  child.stdout.resume();
  return { url, port, stop };
}

/** Runs `tidewire serve` as its own process. */
export async function startGateway(...flags) {
  const program = await startProgram([BIN, 'serve', '--port', '0', ...flags]);
  const publish = (topic, body, headers) =>
    request(program.url, `/topics/${topic}`, { method: 'POST', body, headers });
  const poll = async (topics, query = '') =>
    (await request(program.url, `/topics/${topics}?wait=0&${query}`)).json;
  return { ...program, publish, poll };
}
