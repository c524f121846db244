import { clearSharedTimeout, setSharedTimeout } from '../../types/scheduling.js';
import { unavailable } from './errors.js';
import { Link, type LinkEvents } from './link.js';
import type { Servers } from './servers.js';
import type { Settings } from './settings.js';

export interface PoolEvents extends Pick<LinkEvents, 'status' | 'message' | 'moved'> {
  /** A line came up, went down, or failed to come back. */
  changed(): void;
}

/** The way to one server. With neither `link` nor `error`, its first attempt is under way. */
export interface Line {
  link?: Link | undefined;
  error?: Error | undefined;
}

interface KeptLine extends Line {
  attempt?: Link;
  retry?: NodeJS.Timeout;
  failures: number;
}

const FIRST_RETRY = 25;
const LAST_RETRY = 1000;

/** Keeps one connection to each of some servers, and makes it again when it breaks. */
export class Pool {
  readonly #lines = new Map<string, KeptLine>();
  readonly #settings: Settings;
  readonly #servers: Servers;
  readonly #events: PoolEvents;
  #closed = false;

  constructor(settings: Settings, servers: Servers, events: PoolEvents) {
    this.#servers = servers;
    this.#settings = settings;
    this.#events = events;
  }

  get links(): Link[] {
    return [...this.#lines.values()].flatMap(({ link }) => link ?? []);
  }

  line(address: string): Line {
    let line = this.#lines.get(address);
    if (!line) {
      if (this.#closed) return { error: unavailable('the client is closed') };
      this.#lines.set(address, (line = { failures: 0 }));
      this.#connect(address, line);
    }
    return line;
  }

  /** Connects to these servers, and leaves all others. */
  keep(addresses: readonly string[]): void {
    for (const [address, line] of this.#lines) {
      if (addresses.includes(address)) continue;
      this.#lines.delete(address);
      clearSharedTimeout(line.retry);
      line.attempt?.destroy(unavailable('the connection is no longer in use', address));
    }
    for (const address of addresses) this.line(address);
  }

  close(): void {
    this.#closed = true;
    this.keep([]);
  }

  #connect(address: string, line: KeptLine): void {
    const { status, message, moved } = this.#events;
    line.attempt = new Link(address, this.#settings, this.#servers, {
      status,
      message,
      moved,
      ready: () => {
        line.link = line.attempt;
        line.error = undefined;
        line.failures = 0;
        this.#events.changed();
      },
      lost: (error) => {
        line.link = undefined;
        line.error = error;
        if (this.#lines.get(address) !== line) return;
        const delay = Math.min(FIRST_RETRY * 2 ** line.failures++, LAST_RETRY) * (0.5 + Math.random() / 2);
        line.retry = setSharedTimeout(() => this.#connect(address, line), delay);
        this.#events.changed();
      },
    });
  }
}
