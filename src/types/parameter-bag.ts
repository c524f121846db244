import { fromMsgpack, parseJson, toMsgpack, wrongShape } from './codec.js';

/** A record of values or lists, such as Node's parsed headers, or pairs, such as `URLSearchParams`. */
export type ParameterInit =
  | Readonly<Record<string, string | readonly string[] | undefined>>
  | Iterable<readonly [string, string | readonly string[]]>;

/**
 * Text parameters, each with one or more values, in the order of insertion.
 *
 * @example
 * const query = new ParameterBag(new URLSearchParams('tag=a&tag=b'));
 * query.get('tag'); // 'b'
 * query.getAll('tag'); // ['a', 'b']
 */
export class ParameterBag implements Iterable<[string, string]> {
  readonly #lists: Map<string, string[]>;

  constructor(init?: ParameterInit) {
    this.#lists = init ? this.#collect(init) : new Map<string, string[]>();
  }

  static fromJSON<Bag>(this: new (init: ParameterInit) => Bag, json: string): Bag {
    return new this(recordOf(parseJson(json)));
  }

  static fromMsgpack<Bag>(this: new (init: ParameterInit) => Bag, bytes: Uint8Array): Bag {
    return new this(recordOf(fromMsgpack(bytes)));
  }

  /** The number of keys. */
  get size(): number {
    return this.#lists.size;
  }

  has(key: string): boolean {
    return this.#lists.has(this.canonical(key));
  }

  /** The last value. */
  get(key: string): string | undefined;
  get(key: string, fallback: string): string;
  get(key: string, fallback?: string): string | undefined {
    return this.#lists.get(this.canonical(key))?.at(-1) ?? fallback;
  }

  getFirst(key: string): string | undefined;
  getFirst(key: string, fallback: string): string;
  getFirst(key: string, fallback?: string): string | undefined {
    return this.#lists.get(this.canonical(key))?.[0] ?? fallback;
  }

  /** A copy of all the values. */
  getAll(key: string, fallback: readonly string[] = []): string[] {
    return [...(this.#lists.get(this.canonical(key)) ?? fallback)];
  }

  /** Replaces the key's values. An empty list deletes the key. */
  set(key: string, value: string | readonly string[]): this {
    const list = listFrom(value).map((item) => this.admit(key, item));
    if (list.length === 0) this.delete(key);
    else this.#lists.set(this.canonical(key), list);
    return this;
  }

  /** Appends a value to those that the key has. */
  add(key: string, value: string): this {
    const list = this.#lists.get(this.canonical(key));
    if (list) list.push(this.admit(key, value));
    else this.set(key, value);
    return this;
  }

  delete(key: string): boolean {
    return this.#lists.delete(this.canonical(key));
  }

  /** Sets the keys of `init`, and keeps the others. */
  merge(init: ParameterInit): this {
    for (const [key, list] of this.#collect(init)) this.#lists.set(key, list);
    return this;
  }

  /** Sets the keys of `init`, and deletes the others. */
  replace(init: ParameterInit): this {
    const lists = this.#collect(init);
    this.#lists.clear();
    for (const [key, list] of lists) this.#lists.set(key, list);
    return this;
  }

  keys(): string[] {
    return [...this.#lists.keys()];
  }

  /** A deep copy, as a record. */
  all(): Record<string, string[]> {
    return Object.fromEntries(Array.from(this.#lists, ([key, list]) => [key, [...list]]));
  }

  /** Yields a `[key, value]` pair for each value, from a snapshot. */
  [Symbol.iterator](): IterableIterator<[string, string]> {
    const pairs: [string, string][] = [];
    for (const [key, list] of this.#lists) for (const value of list) pairs.push([key, value]);
    return pairs.values();
  }

  toJSON(): Record<string, string[]> {
    return this.all();
  }

  toMsgpack(): Buffer {
    return toMsgpack(new Map(this.#lists));
  }

  /** @internal The form in which a key is stored. */
  protected canonical(key: string): string {
    return key;
  }

  /** @internal The form in which a value is stored. May refuse it. */
  protected admit(_key: string, value: unknown): string {
    return String(value);
  }

  #collect(init: ParameterInit): Map<string, string[]> {
    const lists = new Map<string, string[]>();
    for (const [key, value] of Symbol.iterator in init ? init : Object.entries(init)) {
      for (const item of listFrom(value ?? [])) {
        const list = lists.get(this.canonical(key)) ?? [];
        list.push(this.admit(key, item));
        lists.set(this.canonical(key), list);
      }
    }
    return lists;
  }
}

function listFrom(value: string | readonly string[]): readonly string[] {
  return Array.isArray(value) ? (value as string[]) : [value as string];
}

function recordOf(value: unknown): ParameterInit {
  const isText = (item: unknown): boolean => typeof item === 'string';
  const isRecord =
    typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
  if (isRecord && Object.values(value).flat().every(isText)) return value as ParameterInit;
  throw wrongShape('ParameterBag', 'an object whose values are strings or arrays of strings');
}
