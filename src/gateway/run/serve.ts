import cluster from 'node:cluster';

import { hasKey, type Settings } from '../command/settings.js';
import { createLogger } from '../log.js';
import { startWorkers } from './primary.js';
import { startProcess, type Signal } from './process.js';
import { runWorker } from './worker.js';

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;
/** Set for the workers that this command forks. A process manager's own cluster does not set it. */
const WORKER_MARK = 'TIDEWIRE_FORKED';
/** What may be left to do after the deadline has cut connections off, in milliseconds. */
const LAST_GRACE = 1000;

/** Runs the gateway until a signal has drained it, and resolves to the exit code. */
export async function serve(settings: Settings): Promise<number> {
  const logger = createLogger(settings);
  if (cluster.isWorker && process.env[WORKER_MARK]) return await runWorker(settings, logger);

  const { workers, backend, drainTimeout } = settings;
  if (workers > 1) process.env[WORKER_MARK] = '1';
  const running = await (workers > 1 ? startWorkers : startProcess)(settings, logger);
  const stopped = nextSignal();
  const { url } = running.address;
  if (process.stdout.isTTY) greet(url, settings);
  else logger.info({ url, backend, workers }, 'listening');
  if (!hasKey(settings) && settings.dangerouslyAllowAnyone)
    logger.warn('anyone who can reach this address can publish and subscribe');

  const signal = await stopped;
  logger.info({ signal }, 'draining');
  setTimeout(() => {
    logger.error('not done by --drain-timeout');
    process.exit(1);
  }, drainTimeout + LAST_GRACE).unref();
  await running.stop(signal);
  logger.info('stopped');
  return 0;
}

function greet(url: string, settings: Settings): void {
  const header = hasKey(settings) ? ` -H 'Authorization: Bearer ...'` : '';
  console.log(`tidewire is listening on ${url}

  watch     open ${url}/ in a browser
  wait      curl ${url}/topics/news
  publish   curl${header} -d 'hello' ${url}/topics/news
`);
}

/** After the first signal the default handling is back, so a second one ends the process at once. */
function nextSignal(): Promise<Signal> {
  return new Promise((resolve) => {
    const stop = (signal: Signal): void => {
      for (const name of SIGNALS) process.off(name, stop);
      resolve(signal);
    };
    for (const name of SIGNALS) process.on(name, stop);
  });
}
