import { fromMsgpack, listOf, parseJson, toMsgpack, wrongShape } from './codec.js';

/**
 * A map that is safe to change from its own callbacks and while it is iterated across an `await`.
 * It is not shared between threads. Values are compared by `Object.is`.
 *
 * An iteration covers the keys that were there when it began: each at most once, with its current value,
 * and not at all if it was deleted meanwhile.
 */
export class ConcurrentMap<K, V> implements Iterable<[K, V]> {
  readonly #map: Map<K, V>;
  #computing: Map<K, Promise<V>> | undefined;

  constructor(entries?: Iterable<readonly [K, V]>) {
    this.#map = new Map(entries);
  }

  static fromJSON<K, V>(json: string): ConcurrentMap<K, V> {
    return new ConcurrentMap(pairsOf<K, V>(parseJson(json)));
  }

  static fromMsgpack<K, V>(bytes: Uint8Array): ConcurrentMap<K, V> {
    return new ConcurrentMap(pairsOf<K, V>(fromMsgpack(bytes)));
  }

  get size(): number {
    return this.#map.size;
  }

  has(key: K): boolean {
    return this.#map.has(key);
  }

  get(key: K): V | undefined {
    return this.#map.get(key);
  }

  set(key: K, value: V): this {
    this.#computing?.delete(key);
    this.#map.set(key, value);
    return this;
  }

  delete(key: K): boolean {
    this.#computing?.delete(key);
    return this.#map.delete(key);
  }

  clear(): void {
    this.#computing?.clear();
    this.#map.clear();
  }

  /** Stores `value` and returns the one before it. */
  swap(key: K, value: V): V | undefined {
    const previous = this.get(key);
    this.set(key, value);
    return previous;
  }

  loadAndDelete(key: K): V | undefined {
    const previous = this.get(key);
    this.delete(key);
    return previous;
  }

  /** Returns the value that is there, or stores and returns `value`. */
  loadOrStore(key: K, value: V): { value: V; loaded: boolean } {
    if (this.has(key)) return { value: this.get(key) as V, loaded: true };
    this.set(key, value);
    return { value, loaded: false };
  }

  /**
   * Returns the value that is there, or computes and stores it. Callers that ask meanwhile share the one
   * computation. A failure is not stored. If the key is set or deleted meanwhile, that change stands, and
   * the computed value goes only to those who were waiting for it.
   */
  loadOrCompute(key: K, compute: (key: K) => V | PromiseLike<V>): Promise<V> {
    if (this.has(key)) return Promise.resolve(this.get(key) as V);
    const computing = (this.#computing ??= new Map<K, Promise<V>>());
    const running = computing.get(key);
    if (running) return running;

    const flight: Promise<V> = Promise.resolve()
      .then(() => compute(key))
      .then(
        (value) => {
          if (computing.get(key) === flight) this.set(key, value);
          return value;
        },
        (error: unknown) => {
          if (computing.get(key) === flight) computing.delete(key);
          throw error;
        },
      );
    computing.set(key, flight);
    return flight;
  }

  /** Stores `value` only if the key is there and holds `expected`. */
  compareAndSwap(key: K, expected: V, value: V): boolean {
    if (!this.#holds(key, expected)) return false;
    this.set(key, value);
    return true;
  }

  /** Deletes the key only if it is there and holds `expected`. */
  compareAndDelete(key: K, expected: V): boolean {
    return this.#holds(key, expected) && this.delete(key);
  }

  /** A copy of the keys. */
  keys(): K[] {
    return [...this.#map.keys()];
  }

  /** A copy of the values. */
  values(): V[] {
    return [...this.#map.values()];
  }

  /** Visits each entry until `visit` returns `false`. */
  range(visit: (key: K, value: V) => unknown): void {
    for (const [key, value] of this) if (visit(key, value) === false) return;
  }

  *[Symbol.iterator](): IterableIterator<[K, V]> {
    for (const key of this.keys()) if (this.has(key)) yield [key, this.get(key) as V];
  }

  /** An array of `[key, value]` pairs, which keeps the order and keys that are not strings. */
  toJSON(): [K, V][] {
    return [...this.#map];
  }

  toMsgpack(): Buffer {
    return toMsgpack(this.toJSON());
  }

  #holds(key: K, expected: V): boolean {
    return this.has(key) && Object.is(this.get(key), expected);
  }
}

function pairsOf<K, V>(value: unknown): [K, V][] {
  const pairs = listOf('ConcurrentMap', value);
  if (pairs.every((pair) => Array.isArray(pair) && pair.length === 2)) return pairs as [K, V][];
  throw wrongShape('ConcurrentMap', 'an array of [key, value] pairs');
}
