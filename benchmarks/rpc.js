// Calls between the runner and its child processes, one at a time.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';

/** Whether the server and the load each get a core of their own. */
export const pinned = availableParallelism() > 1 && spawnSync('taskset', ['-c', '1', 'true']).status === 0;

const CALL_TIMEOUT = 120_000;

export function startChild(script, core, runtime, nodeFlags = []) {
  const command = [runtime, '--expose-gc', ...nodeFlags, fileURLToPath(new URL(script, import.meta.url))];
  if (pinned) command.unshift('taskset', '-c', String(core));
  const child = spawn(command[0], command.slice(1), {
    stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
    env: { ...process.env, DO_NOT_TRACK: '1' },
  });
  const exited = once(child, 'exit');
  const died = exited.then(([code, signal]) => [{ error: `${script} ended with ${signal ?? code}` }]);
  return {
    async call(name, ...args) {
      child.send({ name, args }, () => {});
      const answered = once(child, 'message', { signal: AbortSignal.timeout(CALL_TIMEOUT) });
      const [{ result, error }] = await Promise.race([answered, died]);
      if (error) throw new Error(error);
      return result;
    },
    async stop() {
      if (child.connected) child.disconnect();
      const timer = setTimeout(() => child.kill('SIGKILL'), 5000);
      await exited;
      clearTimeout(timer);
    },
  };
}

export const ownCpu = () => Object.values(process.cpuUsage()).reduce((a, b) => a + b);

/** Serves the runner's calls. The process ends with the runner. */
export function answerCalls(methods) {
  const all = { cpu: ownCpu, ...methods };
  process.on('disconnect', () => process.exit());
  process.on('message', async ({ name, args }) => process.send({ result: await all[name](...args) }));
}
