import type { IncomingMessage, OutgoingHttpHeaders, Server } from 'node:http';

import { resolveOptions, type ServerOptions as CoreOptions, type Settings } from '../server/options.js';
import type { ConnectionLimits } from '../transport/limits.js';
import { knownOptions, MAX_DELAY } from '../types/checks.js';
import { WebSocket } from './websocket.js';

const QUEUE_LIMITS = ['maxBufferedAmount', 'maxBurstSize', 'burstTimeout', 'writeTimeout'] as const;

export interface ClientInfo {
  origin: string | undefined;
  secure: boolean;
  req: IncomingMessage;
}

type Verdict = (verified: boolean, status?: number, message?: string, headers?: OutgoingHttpHeaders) => void;

/** The options of `ws`, and then ours. Libraries change them after construction, so each upgrade reads them anew. */
export interface Options extends Pick<CoreOptions, 'flushInterval' | 'batchWrites'> {
  allowSynchronousEvents: boolean;
  autoPong: boolean;
  backlog: number | null;
  clientTracking: boolean;
  closeTimeout: number;
  handleProtocols: ((offered: Set<string>, request: IncomingMessage) => string | false) | null;
  host: string | null;
  maxFragments: number;
  maxPayload: number;
  noServer: boolean;
  path: string | null;
  perMessageDeflate: boolean | { threshold?: number; zlibDeflateOptions?: { level?: number } };
  port: number | null;
  server: Server | null;
  skipUTF8Validation: boolean;
  verifyClient: ((info: ClientInfo, done?: Verdict) => unknown) | null;
  WebSocket: typeof WebSocket;
  /** The bounds of each client's queue. */
  limits?: Partial<Pick<ConnectionLimits, (typeof QUEUE_LIMITS)[number]>>;
}

export function withDefaults(given: Partial<Options> | undefined): Options {
  const options: Options = {
    allowSynchronousEvents: true,
    autoPong: true,
    backlog: null,
    clientTracking: true,
    closeTimeout: 30_000,
    handleProtocols: null,
    host: null,
    maxFragments: 16_384,
    maxPayload: 100 * 2 ** 20,
    noServer: false,
    path: null,
    perMessageDeflate: false,
    port: null,
    server: null,
    skipUTF8Validation: false,
    verifyClient: null,
    WebSocket,
    ...given,
  };
  const sources = [(options.port ?? undefined) !== undefined, options.server, options.noServer].filter(
    Boolean,
  );
  if (sources.length !== 1)
    throw new TypeError('One and only one of the "port", "server", or "noServer" options must be specified');
  if (options.WebSocket !== WebSocket && !(options.WebSocket.prototype instanceof WebSocket))
    throw new TypeError('The "WebSocket" option must extend the WebSocket of tidewire/ws, not that of ws');
  if (options.perMessageDeflate === true) options.perMessageDeflate = {};
  return options;
}

/** For `ws`, a limit that is not above 0 is none. */
export function limitOf(value: number): number {
  return value > 0 ? Math.min(Math.floor(value), MAX_DELAY) : MAX_DELAY;
}

/** The settings of the write path. As in `ws`, a client may take any time to read, and gets no pings. */
export function coreSettings({ limits = {}, closeTimeout, flushInterval, batchWrites }: Options): Settings {
  knownOptions('limits', limits, QUEUE_LIMITS);
  return resolveOptions({
    flushInterval,
    batchWrites,
    limits: {
      maxBufferedAmount: 16 * 2 ** 20,
      burstTimeout: MAX_DELAY,
      writeTimeout: MAX_DELAY,
      closeTimeout: Math.max(Math.ceil(Math.min(closeTimeout, MAX_DELAY)) || 1, 1),
      ...limits,
    },
  });
}

export function deflateSettings(given: Exclude<Options['perMessageDeflate'], false>): Settings['deflate'] {
  const { threshold = 1024, zlibDeflateOptions } = given === true ? {} : given;
  return { threshold, level: zlibDeflateOptions?.level ?? 6 };
}
