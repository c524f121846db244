import { pino, stdTimeFunctions, type Logger } from 'pino';

import { Connection, type HttpServer, type Hub } from '../index.js';
import { accessLog } from '../middleware/index.js';
import type { Caller } from './access/grants.js';
import type { Settings } from './command/settings.js';

export type { Logger };

/** One JSON object on each line of the standard output. */
export function createLogger({ logLevel }: Settings): Logger {
  return pino({
    level: logLevel,
    timestamp: stdTimeFunctions.isoTime,
    formatters: { level: (level) => ({ level }) },
  });
}

/** No line holds a query or a request header other than the user agent, and so none holds a token. */
export function logEvents(logger: Logger, app: HttpServer<Caller>, hub: Hub): void {
  app.use(
    accessLog<Caller>({
      // Each a level lower: a client that leaves a long-poll, or is refused, is a gateway's daily work.
      logger: {
        info: (line, text) => logger.debug(line, text),
        warn: (line, text) => logger['aborted' in line && line.aborted ? 'debug' : 'info'](line, text),
        error: (line, text) => logger.warn({ ...line, err: undefined, cause: causeOf(line) }, text),
      },
      fields: (ctx) => ({ subject: ctx.state.claims?.sub }),
    }),
  );
  app.on('error', (err, source) =>
    logger[source instanceof Connection ? 'debug' : 'error']({ err }, err.message),
  );
  hub.on('error', (error) => logger.warn({ code: (error as { code?: string }).code }, error.message));
  hub.on('state', (state, error) =>
    logger[error ? 'error' : 'info']({ cause: error?.message }, `broker ${state}`),
  );
}

function causeOf(line: { err?: Error }): string | undefined {
  return line.err?.message;
}
