import { fromDriver, unavailable } from './errors.js';
import type { Link } from './link.js';
import { Pool, type Line } from './pool.js';
import type { Settings } from './settings.js';
import { ownersOf, slotOf } from './slots.js';

/** How often a cluster is asked for its layout, in milliseconds: while all is well, and while not. */
const CALM = 5000;
const TROUBLED = 250;

/** Finds the primaries behind a URL, which is one server or a cluster, and keeps a connection to each. */
export class Topology {
  /** Empty until the first server has answered. */
  primaries: readonly string[] = [];
  readonly pool: Pool;
  readonly #settings: Settings;
  readonly #changed: () => void;
  /** The primary of each slot, in a cluster. */
  #owners: (string | undefined)[] | undefined;
  /** Nodes that are taking over a slot, and when each was last needed. They may own none yet. */
  readonly #importers = new Map<string, number>();
  #covered = true;
  #error: Error | undefined;
  #timer: NodeJS.Timeout | undefined;
  #asking = 0;
  #turn = 0;
  #closed = false;

  constructor(settings: Settings, changed: () => void) {
    this.#settings = settings;
    this.#changed = changed;
    this.pool = new Pool(settings, { changed: () => this.#lineChanged() });
  }

  /** One line for each primary, and a failed one for slots that have none. */
  get lines(): Line[] {
    const lines = this.primaries.map((address) => this.pool.line(address));
    return lines.length > 0 && this.#covered ? lines : [...lines, this.lineTo(undefined)];
  }

  ownerOf(key: string): string | undefined {
    return this.#owners ? this.#owners[slotOf(key)] : this.primaries[0];
  }

  lineTo(owner: string | undefined): Line {
    if (owner !== undefined) return this.pool.line(owner);
    if (this.#owners) return { error: unavailable('a slot of the cluster has no primary') };
    return { error: this.#error ?? this.pool.line(this.#settings.address).error };
  }

  lineToImporter(address: string): Line {
    this.#importers.set(address, performance.now());
    return this.pool.line(address);
  }

  /** Asks a node for the layout. Never rejects. */
  async refresh(link = this.#nextLink()): Promise<void> {
    if (this.#closed || !link?.clustered) return;
    this.#asking++;
    try {
      this.#adopt(ownersOf(await link.call('cluster', ['slots']), link.address));
    } catch (error) {
      this.#error = fromDriver(error, link.address, this.#settings);
    }
    this.#asking--;
    this.#settle();
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#timer);
    this.pool.close();
  }

  #nextLink(): Link | undefined {
    const { links } = this.pool;
    return links[this.#turn++ % links.length];
  }

  #adopt(owners: (string | undefined)[]): void {
    this.#owners = owners;
    this.#covered = !owners.includes(undefined);
    this.primaries = [...new Set(owners)].filter((owner) => owner !== undefined);
  }

  #lineChanged(): void {
    const [link] = this.pool.links;
    if (link && !link.clustered) {
      this.#owners = undefined;
      this.#covered = true;
      this.primaries = [link.address];
    } else if (this.#asking === 0) {
      void this.refresh();
    }
    this.#settle();
  }

  #settle(): void {
    if (this.#closed) return;
    const { primaries, pool } = this;
    // With no primary in reach, the URL may lead to their new addresses.
    const adrift = primaries.every((address) => pool.line(address).error);
    for (const [address, used] of this.#importers)
      if (performance.now() - used > CALM) this.#importers.delete(address);
    pool.keep([...primaries, ...this.#importers.keys(), ...(adrift ? [this.#settings.address] : [])]);
    clearTimeout(this.#timer);
    if (pool.links[0]?.clustered) {
      const delay = this.lines.every(({ link }) => link) ? CALM : TROUBLED;
      this.#timer = setTimeout(() => void this.refresh(), delay).unref();
    }
    this.#changed();
  }
}
