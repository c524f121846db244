import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';

import { WebSocketServer, type Server } from 'ws';

import { MAX_DELAY } from '../../types/checks.js';
import type { ConnectionLimits } from '../limits.js';
import type { Upgraded, UpgradeTerms } from '../sink.js';
import { WsSink } from './ws-sink.js';

type SinkServer = Server<typeof WsSink>;

interface Attempt extends UpgradeTerms {
  windowBits?: number;
  outcome?: Upgraded | Error;
}

/** Completes WebSocket handshakes on Node sockets, through `ws`. */
export class WsHandshake {
  static readonly #bySettings = new WeakMap<object, WsHandshake>();
  readonly #limits: ConnectionLimits;
  readonly #servers: SinkServer[];
  /** `ws` runs a handshake from start to end within `handleUpgrade`, so there is only ever one. */
  #attempt: Attempt | undefined;

  static for(settings: UpgradeTerms['settings']): WsHandshake {
    const handshake =
      WsHandshake.#bySettings.get(settings) ?? new WsHandshake(settings.limits, settings.deflate);
    WsHandshake.#bySettings.set(settings, handshake);
    return handshake;
  }

  private constructor(limits: ConnectionLimits, deflate: boolean) {
    this.#limits = limits;
    // `ws` refuses a handshake whose compression offer it cannot use. RFC 7692, section 5, has the server
    // decline the offer and go on, which the second server does.
    this.#servers = (deflate ? [true, false] : [false]).map((compress) => this.#createServer(compress));
  }

  /** Returns the sink, an error that names what is wrong with the request, or nothing if the client has left. */
  accept(
    request: IncomingMessage,
    socket: Socket,
    head: Buffer,
    terms: UpgradeTerms,
  ): Upgraded | Error | undefined {
    const attempt: Attempt = (this.#attempt = { ...terms });
    for (const server of this.#servers) {
      server.handleUpgrade(request, socket, head, (sink) => {
        sink.bind(socket, this.#limits);
        attempt.outcome = { sink, deflate: attempt.windowBits };
      });
      if (!(attempt.outcome instanceof Error)) break;
    }
    this.#attempt = undefined;
    return attempt.outcome;
  }

  #createServer(compress: boolean): SinkServer {
    const options = {
      noServer: true,
      clientTracking: false,
      autoPong: false,
      // The sink validates text as it decodes it.
      skipUTF8Validation: true,
      WebSocket: WsSink,
      maxPayload: this.#limits.maxMessageSize,
      maxFragments: this.#limits.maxFragments,
      // The connection keeps this deadline.
      closeTimeout: MAX_DELAY,
      perMessageDeflate: compress && { serverNoContextTakeover: true },
      handleProtocols: () => this.#attempt?.protocol || false,
    };
    return new WebSocketServer(options)
      .on('wsClientError', (error) => ((this.#attempt as Attempt).outcome = error))
      .on('headers', (lines) => completeAnswer(lines, this.#attempt as Attempt));
  }
}

function completeAnswer(lines: string[], attempt: Attempt): void {
  const extensions = lines.find((line) => line.startsWith('Sec-WebSocket-Extensions:'));
  if (extensions) attempt.windowBits = Number(/server_max_window_bits=(\d+)/.exec(extensions)?.[1] ?? 15);
  const { headers } = attempt;
  for (let i = 0; i < headers.length; i += 2)
    lines.push(`${headers[i] as string}: ${headers[i + 1] as string}`);
}
