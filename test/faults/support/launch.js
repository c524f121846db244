import { fork } from 'node:child_process';
import { once } from 'node:events';

export const HEAP_MIB = 96;

/** Starts `program.js` with a capped heap. `ask` gives it an order; `crashed` rejects if it ends unasked. */
export async function launch(options = {}, backend = process.env.BACKEND) {
  const child = fork(new URL('program.js', import.meta.url), [JSON.stringify(options)], {
    execArgv: ['--expose-gc', `--max-old-space-size=${HEAP_MIB}`],
    env: { ...process.env, BACKEND: backend },
  });
  const exited = once(child, 'exit');
  const crashed = exited.then(([code, signal]) => {
    throw new Error(`The server ended with ${signal ?? code}`);
  });
  const waiting = new Map();
  const reply = (id) =>
    new Promise((resolve, reject) => waiting.set(id, { resolve, reject })).finally(() => waiting.delete(id));
  child.on('message', ({ id, value }) => waiting.get(id).resolve(value));
  crashed.catch((error) => waiting.forEach(({ reject }) => reject(error)));
  let last = 0;
  return {
    ...(await reply(0)),
    crashed,
    ask(order, ...args) {
      const id = ++last;
      child.send({ id, order, args }, (error) => error && waiting.get(id)?.reject(error));
      return reply(id);
    },
    async stop() {
      child.kill('SIGKILL');
      await exited;
    },
  };
}
