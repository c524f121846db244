/**
 * A cell with compare-and-swap, for code that reads a value, awaits, and must write only if nobody else did.
 * It is not shared between threads.
 */
export class Atomic<T> {
  #value: T;

  constructor(value: T) {
    this.#value = value;
  }

  load(): T {
    return this.#value;
  }

  store(value: T): void {
    this.#value = value;
  }

  /** Stores `value` and returns the one before it. */
  swap(value: T): T {
    const previous = this.#value;
    this.#value = value;
    return previous;
  }

  /** Stores `value` only if the cell holds `expected`, compared by `Object.is`. */
  compareAndSwap(expected: T, value: T): boolean {
    if (!Object.is(this.#value, expected)) return false;
    this.#value = value;
    return true;
  }

  toJSON(): T {
    return this.#value;
  }
}
