import { readSettings } from '../../dist/gateway/command/settings.js';
import { createLogger } from '../../dist/gateway/log.js';
import { startProcess } from '../../dist/gateway/run/process.js';
import { start as startRedis } from './redis.js';

/** What `tidewire serve --redis` runs. Redis shares its core, but is not counted. */
export async function start(_, variants) {
  const settings = await readSettings(
    ['--port=0', '--log-level=error', '--max-connections-per-address=20000'],
    {
      TIDEWIRE_REDIS: `redis://127.0.0.1:${await startRedis()}`,
      TIDEWIRE_BACKEND: variants.includes('uws') ? 'uws' : 'node',
    },
  );
  const { gateway } = await startProcess(settings, createLogger(settings));
  return gateway.app.addresses[0].port;
}
