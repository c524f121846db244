import { fromMsgpack, listOf, parseJson, toMsgpack } from './codec.js';

/**
 * A set that is safe to change while it is iterated, also across an `await`. It is not shared between threads.
 * An iteration covers the keys that were there when it began and have not been deleted since.
 */
export class ConcurrentSet<K> implements Iterable<K> {
  readonly #set: Set<K>;

  constructor(keys?: Iterable<K>) {
    this.#set = new Set(keys);
  }

  static fromJSON<K>(json: string): ConcurrentSet<K> {
    return new ConcurrentSet(listOf('ConcurrentSet', parseJson(json)) as K[]);
  }

  static fromMsgpack<K>(bytes: Uint8Array): ConcurrentSet<K> {
    return new ConcurrentSet(listOf('ConcurrentSet', fromMsgpack(bytes)) as K[]);
  }

  get size(): number {
    return this.#set.size;
  }

  has(key: K): boolean {
    return this.#set.has(key);
  }

  /** Adds the keys, and tells whether any was new. */
  add(...keys: K[]): boolean {
    const before = this.size;
    for (const key of keys) this.#set.add(key);
    return this.size > before;
  }

  /** Deletes the keys, and tells whether any was there. */
  delete(...keys: K[]): boolean {
    const before = this.size;
    for (const key of keys) this.#set.delete(key);
    return this.size < before;
  }

  /** Deletes all keys, and tells whether there were any. */
  clear(): boolean {
    const before = this.size;
    this.#set.clear();
    return before > 0;
  }

  /** A copy of the keys, as an array. */
  keys(): K[] {
    return [...this.#set];
  }

  /** A copy of the keys, as a native `Set`. */
  all(): Set<K> {
    return new Set(this.#set);
  }

  *[Symbol.iterator](): IterableIterator<K> {
    for (const key of this.keys()) if (this.has(key)) yield key;
  }

  toJSON(): K[] {
    return this.keys();
  }

  toMsgpack(): Buffer {
    return toMsgpack(this.keys());
  }
}
