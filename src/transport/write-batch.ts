import { toError } from '../types/errors.js';
import { ON_NODE } from './direct-write.js';
import { openWriteList, type WriteList } from './io-submit.js';

/** The most writes in one system call. The process counts this many against the machine's `fs.aio-max-nr`. */
const BATCH_CAPACITY = 256;
/** A larger write costs more to copy than its own system call does. */
const MAX_BATCHED_SIZE = 16 * 1024;
const MEMORY_SIZE = 1024 * 1024;

let shared: WriteBatch | string | undefined;

/**
 * Writes to many sockets, made in one system call. Their bytes are copied as they are added, once for a row of writes
 * that have the same. A descriptor's number is reused once it is closed, so no application code may run between
 * `add` and `submit`.
 */
export class WriteBatch {
  readonly #list: WriteList;
  readonly #offsets = new Int32Array(BATCH_CAPACITY);
  readonly #lengths = new Int32Array(BATCH_CAPACITY);
  #taken: Int32Array = new Int32Array(0);
  #latest: Buffer | string | undefined;
  #latestOffset = 0;
  #used = 0;
  #count = 0;

  private constructor(list: WriteList) {
    this.#list = list;
  }

  /** The one batch of this process, or why there is none. */
  static shared(): WriteBatch | string {
    if (shared !== undefined) return shared;
    try {
      const list = ON_NODE ? openWriteList(BATCH_CAPACITY, MEMORY_SIZE) : 'this runtime is not Node';
      return (shared = typeof list === 'string' ? list : new WriteBatch(list));
    } catch (error) {
      return (shared = `koffi failed: ${toError(error).message}`);
    }
  }

  /** Whether it may have no room for another write. */
  get full(): boolean {
    return this.#count === BATCH_CAPACITY || this.#used + MAX_BATCHED_SIZE > MEMORY_SIZE;
  }

  /** A string has one byte in each character. False if the bytes are too many. */
  add(fd: number, bytes: Buffer | string): boolean {
    const { length } = bytes;
    if (length > MAX_BATCHED_SIZE) return false;
    if (bytes !== this.#latest) {
      if (typeof bytes === 'string') this.#list.memory.write(bytes, this.#used, length, 'latin1');
      else this.#list.memory.set(bytes, this.#used);
      this.#latest = bytes;
      this.#latestOffset = this.#used;
      this.#used += length;
    }
    this.#offsets[this.#count] = this.#latestOffset;
    this.#lengths[this.#count] = length;
    this.#list.set(this.#count++, fd, this.#latestOffset, length);
    return true;
  }

  /** Makes the writes, and empties the batch. Ask for each one's `rest` before adding more. */
  submit(): void {
    this.#taken = this.#list.submit(this.#count);
    this.#count = this.#used = 0;
    this.#latest = undefined;
  }

  /** A copy of what the socket did not take of a write, if anything. An ordinary write of that meets any error. */
  rest(index: number): Buffer | undefined {
    const taken = this.#taken[index] as number;
    const length = this.#lengths[index] as number;
    if (taken === length) return undefined;
    const offset = this.#offsets[index] as number;
    return Buffer.from(this.#list.memory.subarray(offset + taken, offset + length));
  }
}
