import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';

import { WebSocketServer, type Server } from 'ws';

import { isError } from '../../types/errors.js';
import { MAX_DELAY } from '../../types/checks.js';
import type { ConnectionLimits } from '../limits.js';
import type { Upgraded, UpgradeTerms } from '../sink.js';
import { WsSink } from './ws-sink.js';

type SinkServer = Server<typeof WsSink>;

/** How many of a client's compression offers are tried one by one. */
const MAX_OFFERS = 8;

interface Attempt extends UpgradeTerms {
  windowBits?: number;
  outcome?: Upgraded | Error;
}

/** Completes WebSocket handshakes on Node sockets, through `ws`. */
export class WsHandshake {
  static readonly #bySettings = new WeakMap<object, WsHandshake>();
  readonly #limits: ConnectionLimits;
  readonly #server: SinkServer;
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
    this.#server = this.#createServer(deflate);
  }

  /** Returns the sink, an error that names what is wrong with the request, or nothing if the client has left. */
  accept(
    request: IncomingMessage,
    socket: Socket,
    head: Buffer,
    terms: UpgradeTerms,
  ): Upgraded | Error | undefined {
    // `ws` also takes a draft's version 8, whose clients name their origin in another header.
    if (request.headers['sec-websocket-version'] !== '13')
      return new Error('Missing or invalid Sec-WebSocket-Version header');
    const attempt: Attempt = (this.#attempt = { ...terms });
    const refuses = (asked: IncomingMessage): boolean => {
      this.#server.handleUpgrade(asked, socket, head, (sink) => {
        sink.bind(socket, this.#limits);
        attempt.outcome = { sink, deflate: attempt.windowBits };
      });
      return isError(attempt.outcome);
    };
    if (refuses(request) && terms.settings.deflate) offerByOffer(request).every(refuses);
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

/**
 * The request with each compression offer alone, and then with none. `ws` refuses a handshake for one offer that
 * it cannot use, where RFC 7692, section 5, has the server decline that offer and go on.
 */
function offerByOffer(request: IncomingMessage): IncomingMessage[] {
  const { headers } = request;
  const offers =
    headers['sec-websocket-extensions']?.match(/(?<![^,\s])permessage-deflate(?![^,;\s])[^,]*/g) ?? [];
  return [...offers.slice(0, MAX_OFFERS), undefined].map((offer) => {
    const value = { ...headers, 'sec-websocket-extensions': offer?.trim() };
    return Object.create(request, { headers: { value } }) as IncomingMessage;
  });
}

function completeAnswer(lines: string[], attempt: Attempt): void {
  const extensions = lines.find((line) => line.startsWith('Sec-WebSocket-Extensions:'));
  if (extensions) attempt.windowBits = Number(/server_max_window_bits=(\d+)/.exec(extensions)?.[1] ?? 15);
  const { headers } = attempt;
  for (let i = 0; i < headers.length; i += 2)
    lines.push(`${headers[i] as string}: ${headers[i + 1] as string}`);
}
