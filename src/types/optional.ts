import { TidewireError } from './errors.js';

/** A value or its absence, for the cases where `undefined` and `null` are values too. */
export class Optional<T> {
  static readonly #none = new Optional<never>(undefined);
  readonly #box: readonly [T] | undefined;

  private constructor(box: readonly [T] | undefined) {
    this.#box = box;
  }

  static some<T>(value: T): Optional<T> {
    return new Optional([value]);
  }

  static none<T = never>(): Optional<T> {
    return Optional.#none;
  }

  /** Empty for `undefined` and `null`, present otherwise. */
  static from<T>(value: T | null | undefined): Optional<T> {
    return value === undefined || value === null ? Optional.#none : Optional.some(value);
  }

  get isPresent(): boolean {
    return this.#box !== undefined;
  }

  get isEmpty(): boolean {
    return this.#box === undefined;
  }

  /** @throws `ERR_OPTIONAL_EMPTY` if there is no value. */
  get(): T {
    if (!this.#box) throw new TidewireError('ERR_OPTIONAL_EMPTY', 'The Optional is empty');
    return this.#box[0];
  }

  orElse<U>(fallback: U): T | U {
    return this.#box ? this.#box[0] : fallback;
  }

  map<U>(transform: (value: T) => U): Optional<U> {
    return this.#box ? Optional.some(transform(this.#box[0])) : Optional.#none;
  }

  toJSON(): T | null {
    return this.orElse(null);
  }
}
