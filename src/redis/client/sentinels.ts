import { isError } from '../../types/errors.js';
import { clearSharedTimeout, setSharedTimeout } from '../../types/scheduling.js';
import { fromDriver, unavailable } from './errors.js';
import type { Link } from './link.js';
import { Pool } from './pool.js';
import { Servers } from './servers.js';
import type { SentinelSettings, Settings } from './settings.js';

export interface Nomination {
  readonly address: string;
  /** Sentinel counts failovers in this number. */
  readonly epoch: number;
}

/** Milliseconds between questions. An old primary that is still running may take this node's writes for that long. */
const POLL = 250;

/** Keeps asking each Sentinel where the primary is, from first use on. */
export class Sentinels {
  readonly #settings: Settings;
  readonly #sentinel: SentinelSettings;
  readonly #changed: () => void;
  readonly #pool: Pool;
  readonly #answers = new WeakMap<Link, Nomination | Error>();
  readonly #asking = new Set<Link>();
  #timer: NodeJS.Timeout | undefined;

  /** @param changed Called when `verdict` may have changed. */
  constructor(settings: Settings, sentinel: SentinelSettings, changed: () => void) {
    const { username, password } = sentinel;
    this.#settings = { ...settings, username, password, database: 0 };
    this.#sentinel = sentinel;
    this.#changed = changed;
    this.#pool = new Pool(this.#settings, new Servers(), {
      changed: () => {
        this.#poll();
        changed();
      },
    });
  }

  /**
   * The newest primary that a Sentinel names, or why none does. A Sentinel that was cut off can be behind, so this
   * is `undefined` until most have named one, or all have had their chance.
   */
  get verdict(): Nomination | Error | undefined {
    const answers = this.#sentinel.addresses.map((address) => {
      const { link, error } = this.#pool.line(address);
      return link ? this.#answers.get(link) : error;
    });
    const named = answers.flatMap((answer) => (!answer || isError(answer) ? [] : answer));
    if (named.length * 2 <= answers.length && answers.includes(undefined)) return undefined;
    return named.sort((a, b) => b.epoch - a.epoch)[0] ?? answers[0];
  }

  close(): void {
    clearSharedTimeout(this.#timer);
    this.#pool.close();
  }

  #poll(): void {
    clearSharedTimeout(this.#timer);
    this.#timer = setSharedTimeout(() => this.#poll(), POLL).unref();
    for (const link of this.#pool.links) if (!this.#asking.has(link)) void this.#ask(link);
  }

  async #ask(link: Link): Promise<void> {
    this.#asking.add(link);
    const answer = await this.#nomination(link).catch((error: unknown) =>
      fromDriver(error, link.address, this.#settings),
    );
    this.#answers.set(link, answer);
    this.#asking.delete(link);
    this.#changed();
  }

  async #nomination(link: Link): Promise<Nomination> {
    // During a failover the first answer has the new epoch, but only the second has the new address.
    const [state, place] = (await Promise.all(
      ['master', 'get-master-addr-by-name'].map((what) => link.call('sentinel', [what, this.#sentinel.name])),
    )) as [Buffer[], Buffer[] | null];
    if (!place) throw unavailable('Sentinel names no primary', link.address);
    const fields = state.map(String);
    return { address: place.join(':'), epoch: Number(fields[fields.indexOf('config-epoch') + 1]) };
  }
}
