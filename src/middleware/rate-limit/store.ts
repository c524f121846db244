import type { LRUCache } from 'lru-cache';

import { knownOptions, wholeNumber } from '../../types/checks.js';
import { ownString } from '../../types/own-string.js';
import { lruCache } from '../lru.js';

export interface RateLimitCount {
  /** The hits in the current window, this one included. */
  count: number;
  /** The milliseconds until the window ends. */
  resetIn: number;
}

/** Counts hits in fixed windows. In Redis that is one script: `INCR`, `PEXPIRE` if it gave 1, and `PTTL`. */
export interface RateLimitStore {
  /** Counts one hit, atomically. A key's first hit starts a window of `window` ms, which later hits do not extend. */
  hit(key: string, window: number): RateLimitCount | PromiseLike<RateLimitCount>;
}

export interface MemoryRateLimitStoreOptions {
  /** Past this many keys, the one that has been quiet for longest is forgotten. Default 100,000. */
  maxKeys?: number;
}

/** The counts of one process. It has no timer. */
export class MemoryRateLimitStore implements RateLimitStore {
  readonly #windows: LRUCache<string, { count: number; end: number }>;

  constructor(options: MemoryRateLimitStoreOptions = {}) {
    knownOptions('MemoryRateLimitStore', options, ['maxKeys']);
    const maxSize = wholeNumber('MemoryRateLimitStore: maxKeys', options.maxKeys ?? 100_000, 1);
    // With `max`, the cache would allocate all its slots at once.
    this.#windows = lruCache({ maxSize, sizeCalculation: () => 1 });
  }

  hit(key: string, window: number): RateLimitCount {
    const now = Math.floor(performance.now());
    let current = this.#windows.get(key);
    if (!current || current.end <= now)
      this.#windows.set(ownString(key), (current = { count: 0, end: now + window }));
    return { count: ++current.count, resetIn: current.end - now };
  }
}
