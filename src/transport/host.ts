import { clearSharedTimeout, setSharedImmediate, setSharedTimeout } from '../types/scheduling.js';
import { endBurst } from './burst.js';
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

/** The outboxes of each kind that one turn flushes. That is about four milliseconds of small writes. */
const SLICE = 1024;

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
  #singles: Outbox[] = [];
  readonly #crowd: Outbox[] = [];
  #scheduled = false;
  /** Whether the last flush left some for later. */
  #behind = false;
  #hurried = false;
  #timer: NodeJS.Timeout | undefined;

  constructor(options: HostOptions) {
    this.limits = options.limits;
    this.dropsMessages = options.slowReader === 'drop';
    this.wheel = options.wheel;
    this.report = options.report;
    this.#flushInterval = options.flushInterval;
    this.#released = options.released;
  }

  /**
   * Has the outbox flushed once this turn's input has been read: an immediate runs after the poll phase. `shared`
   * tells that its first frame also went to others.
   */
  schedule(outbox: Outbox, shared: boolean): void {
    (shared ? this.#crowd : this.#singles).push(outbox);
    if (this.#scheduled) return;
    this.#scheduled = true;
    if (this.#flushInterval === 0) setSharedImmediate(this.#flush);
    else this.#timer = setSharedTimeout(this.#flush, this.#flushInterval);
  }

  /** Messages pile up faster than slices leave. The next flush is whole, which holds their sender back. */
  hurry(): void {
    this.#hurried = this.#behind;
  }

  release(connection: Connection<unknown, unknown>): void {
    this.connections.delete(connection);
    if (this.connections.size === 0 && this.#timer) this.#flush();
    this.#released();
  }

  /** Replies go first. A broadcast leaves in slices, and between two the event loop serves others. */
  readonly #flush = (): void => {
    endBurst();
    const singles = this.#singles;
    const crowd = this.#crowd;
    this.#singles = [];
    if (singles.length > SLICE) for (const outbox of singles.splice(SLICE)) crowd.push(outbox);
    const slice = crowd.length === 0 ? undefined : crowd.splice(0, this.#hurried ? crowd.length : SLICE);
    this.#scheduled = this.#behind = crowd.length > 0;
    this.#hurried = false;
    clearSharedTimeout(this.#timer);
    this.#timer = undefined;
    if (this.#behind) setSharedImmediate(this.#flush);
    this.recent.clear();
    for (const outbox of singles) outbox.flush();
    if (slice) for (const outbox of slice) outbox.flush();
  };
}
