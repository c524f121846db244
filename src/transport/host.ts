import type { Connection } from './connection.js';
import type { ConnectionLimits } from './limits.js';
import type { Outbox } from './outbox.js';
import { RecentMessages } from './recent-messages.js';
import { noTraffic } from './traffic.js';
import type { Wheel } from './wheel.js';

export interface HostOptions {
  limits: ConnectionLimits;
  slowReader: 'close' | 'drop';
  /** How long to gather messages, in milliseconds; 0 for the rest of the turn. */
  flushInterval: number;
  wheel: Wheel;
  /** Takes an error that the connection's own hooks did not. */
  report: (error: Error, connection: Connection<unknown, unknown>, byPeer: boolean) => void;
  /** Called after a connection has closed. */
  released: () => void;
}

/** What the connections of one server share: settings, the wheel, and the flush at the end of each turn. */
export class Host {
  readonly limits: ConnectionLimits;
  readonly dropsMessages: boolean;
  readonly wheel: Wheel;
  readonly report: HostOptions['report'];
  readonly connections = new Set<Connection<unknown, unknown>>();
  readonly traffic = noTraffic();
  readonly recent = new RecentMessages();
  readonly #flushInterval: number;
  readonly #released: () => void;
  #dirty: Outbox[] = [];
  #timer: NodeJS.Timeout | undefined;

  constructor(options: HostOptions) {
    this.limits = options.limits;
    this.dropsMessages = options.slowReader === 'drop';
    this.wheel = options.wheel;
    this.report = options.report;
    this.#flushInterval = options.flushInterval;
    this.#released = options.released;
  }

  /** Has the outbox flushed once this turn's input has been read: an immediate runs after the poll phase. */
  schedule(outbox: Outbox): void {
    if (this.#dirty.push(outbox) > 1) return;
    if (this.#flushInterval === 0) setImmediate(this.#flush);
    else this.#timer = setTimeout(this.#flush, this.#flushInterval);
  }

  release(connection: Connection<unknown, unknown>): void {
    this.connections.delete(connection);
    if (this.connections.size === 0 && this.#timer) this.#flush();
    this.#released();
  }

  readonly #flush = (): void => {
    const dirty = this.#dirty;
    this.#dirty = [];
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.recent.clear();
    for (const outbox of dirty) outbox.flush();
  };
}
