import { fromMsgpack, listOf, parseJson, toMsgpack } from './codec.js';
import { TidewireError } from './errors.js';

type Visitor<T, Result = unknown> = (item: T, index: number) => Result;

/** The change that a {@link Slice.rangeAndSplice} callback asks for. */
export interface Splice<T> {
  start: number;
  deleteCount: number;
  insert?: readonly T[];
}

/**
 * A list with checked indexes whose `shift` takes constant time, amortised, so it also serves as a queue.
 * Callbacks and iterators see a snapshot, so they may change the slice. It is not shared between threads.
 */
export class Slice<T> implements Iterable<T> {
  /** The items start at `#head`; the slots before it are spent. */
  #items: (T | undefined)[];
  #head = 0;

  constructor(items?: Iterable<T>) {
    this.#items = items ? [...items] : [];
  }

  static fromJSON<T>(json: string): Slice<T> {
    return new Slice(listOf('Slice', parseJson(json)) as T[]);
  }

  static fromMsgpack<T>(bytes: Uint8Array): Slice<T> {
    return new Slice(listOf('Slice', fromMsgpack(bytes)) as T[]);
  }

  get length(): number {
    return this.#items.length - this.#head;
  }

  /** The item at `index`, counted from the end if negative, or `undefined`. */
  at(index: number): T | undefined {
    const offset = index < 0 ? index + this.length : index;
    return offset < 0 ? undefined : this.#items[this.#head + offset];
  }

  /** @throws `ERR_INDEX_OUT_OF_BOUNDS` */
  get(index: number): T {
    return this.#items[this.#slot(index, this.length - 1)] as T;
  }

  /** @throws `ERR_INDEX_OUT_OF_BOUNDS` */
  set(index: number, item: T): void {
    this.#items[this.#slot(index, this.length - 1)] = item;
  }

  /** Appends, and returns the new length. */
  push(...items: T[]): number {
    for (const item of items) this.#items.push(item);
    return this.length;
  }

  /** Prepends, and returns the new length. */
  unshift(...items: T[]): number {
    this.#items.splice(this.#head, 0, ...items);
    return this.length;
  }

  pop(): T | undefined {
    return this.length === 0 ? undefined : this.#items.pop();
  }

  shift(): T | undefined {
    if (this.length === 0) return undefined;
    const item = this.#items[this.#head];
    this.#items[this.#head++] = undefined;
    // Moving n items is paid for by the n or more shifts that came before.
    if (this.#head >= 32 && this.#head >= this.length) this.#adopt(this.all());
    return item;
  }

  /** A copy of the items from `start` up to `end`. @throws `ERR_INVALID_SLICE_RANGE` */
  slice(start = 0, end: number = this.length): T[] {
    if (!Number.isInteger(start) || !Number.isInteger(end) || start < 0 || start > end || end > this.length) {
      throw new TidewireError(
        'ERR_INVALID_SLICE_RANGE',
        `${start} to ${end} is no range in a slice of length ${this.length}`,
      );
    }
    return this.#items.slice(this.#head + start, this.#head + end) as T[];
  }

  /** Replaces up to `deleteCount` items at `start`, and returns them. */
  splice(start: number, deleteCount: number, ...insert: T[]): T[] {
    const slot = this.#slot(start, this.length);
    if (!Number.isInteger(deleteCount) || deleteCount < 0) {
      throw new TidewireError('ERR_INVALID_SLICE_RANGE', `Cannot delete ${deleteCount} items`);
    }
    return this.#items.splice(slot, deleteCount, ...insert) as T[];
  }

  filter(test: Visitor<T>): T[] {
    return this.all().filter((item, index) => test(item, index));
  }

  findIndex(test: Visitor<T>): number {
    return this.all().findIndex((item, index) => test(item, index));
  }

  /** Removes the first item that passes `test`, and tells whether there was one. */
  remove(test: Visitor<T>): boolean {
    const snapshot = this.all();
    const found = snapshot.findIndex((item, index) => test(item, index));
    if (found < 0) return false;
    const same = (item: T | undefined): boolean => Object.is(item, snapshot[found]);
    // `test` may have moved the item.
    const index = found < this.length && same(this.at(found)) ? found : this.findIndex(same);
    return index >= 0 && this.splice(index, 1).length > 0;
  }

  /** Removes every item that passes `test`, and returns how many. */
  removeAll(test: Visitor<T>): number {
    const before = this.all();
    const verdicts = before.map((item, index) => Boolean(test(item, index)));
    const now = this.all();
    // If `test` changed the slice, positions mean nothing any more, so items are matched by value.
    const moved = before.some((item, index) => !Object.is(item, now[index]));
    const doomed = moved ? new Set(before.filter((_, index) => verdicts[index])) : undefined;
    this.#adopt(now.filter((item, index) => !(doomed ? doomed.has(item) : verdicts[index])));
    return now.length - this.length;
  }

  /** Visits each item until `visit` returns `false`. */
  range(visit: Visitor<T>, { reverse = false }: { reverse?: boolean } = {}): void {
    const items = this.all();
    for (let step = 0; step < items.length; step++) {
      const index = reverse ? items.length - 1 - step : step;
      if (visit(items[index] as T, index) === false) return;
    }
  }

  /** Visits each item until `visit` asks for a splice, makes that one splice, and returns what it removed. */
  rangeAndSplice(visit: Visitor<T, Splice<T> | undefined>, options?: { reverse?: boolean }): T[] {
    let removed: T[] = [];
    this.range((item, index) => {
      const change = visit(item, index);
      if (change) removed = this.splice(change.start, change.deleteCount, ...(change.insert ?? []));
      return !change;
    }, options);
    return removed;
  }

  /** Runs `read` on a snapshot, and returns its result. */
  doRead<Result>(read: (items: readonly T[]) => Result): Result {
    return read(this.all());
  }

  /** Replaces the items with what `write` makes of a snapshot. If it throws, nothing changes. */
  doWrite(write: (items: T[]) => Iterable<T>): void {
    this.replace(write(this.all()));
  }

  replace(items: Iterable<T>): void {
    this.#adopt([...items]);
  }

  /** A copy of the items. */
  all(): T[] {
    return this.#items.slice(this.#head) as T[];
  }

  allAndClear(): T[] {
    const items = this.all();
    this.clear();
    return items;
  }

  clear(): void {
    this.#adopt([]);
  }

  [Symbol.iterator](): IterableIterator<T> {
    return this.all().values();
  }

  toJSON(): T[] {
    return this.all();
  }

  toMsgpack(): Buffer {
    return toMsgpack(this.all());
  }

  #adopt(items: T[]): void {
    this.#items = items;
    this.#head = 0;
  }

  #slot(index: number, max: number): number {
    if (Number.isInteger(index) && index >= 0 && index <= max) return this.#head + index;
    throw new TidewireError(
      'ERR_INDEX_OUT_OF_BOUNDS',
      `Index ${index} is outside a slice of length ${this.length}`,
    );
  }
}
