import { constants } from 'node:buffer';
import { Readable, type Writable } from 'node:stream';
import { inspect, promisify } from 'node:util';

import { quote, TidewireError } from './errors.js';
import { decodeRune, runeToString, type Rune } from './utf8.js';

/** Node streams, web streams and generators all fit. */
export type ByteSource = AsyncIterable<Uint8Array | string> | Iterable<Uint8Array | string>;

/**
 * A growable buffer that is written at its end and read from its start. Bytes that were read stay available
 * to `seek` until `compact`, `reset` or `truncate(0)`, or until a write needs their room.
 *
 * `bytes`, `next` and `availableBuffer` return views that hold only until the next change. All else copies.
 */
export abstract class GrowableBuffer {
  #store: Buffer;
  #start = 0;
  #end: number;
  /** The size of the last read if that was a rune, -1 after another read, and 0 if nothing can be unread. */
  #lastRead = 0;

  /** Starts with a copy of `initial`. */
  constructor(initial: Uint8Array | string = '') {
    // Never from Node's shared pool: `availableBuffer` exposes the store.
    this.#store = Buffer.alloc(Buffer.byteLength(initial));
    this.#end = 0;
    this.write(initial);
  }

  /** Makes a buffer of all that `source` yields. */
  static async fromStream<Kind extends GrowableBuffer>(
    this: new () => Kind,
    source: ByteSource,
    options?: { limit?: number },
  ): Promise<Kind> {
    const buffer = new this();
    await buffer.readFrom(source, options);
    return buffer;
  }

  /** The number of unread bytes. */
  get length(): number {
    return this.#end - this.#start;
  }

  /** The number of bytes held, read and unread: the range of `seek`. */
  get size(): number {
    return this.#end;
  }

  get capacity(): number {
    return this.#store.length;
  }

  /** How many bytes can be written with no allocation. */
  get available(): number {
    return this.#store.length - this.#end;
  }

  /** A view of the unread bytes. */
  bytes(): Buffer {
    return this.#store.subarray(this.#start, this.#end);
  }

  /** A view of the free room. Fill its start, then pass that part to `write`. */
  availableBuffer(): Buffer {
    return this.#store.subarray(this.#end);
  }

  /** Makes room for `count` more bytes. @throws `ERR_BUFFER_TOO_LARGE` */
  grow(count: number): void {
    checkRange('count', count, Number.MAX_SAFE_INTEGER);
    if (count <= this.available) return;
    const needed = this.length + count;
    if (needed > constants.MAX_LENGTH) throw tooLarge(needed, constants.MAX_LENGTH);
    // A new store even when the old one would do, because the bytes being written may be a view of it.
    const capacity = needed <= this.capacity / 2 ? this.capacity : Math.max(needed, this.capacity * 2, 64);
    this.#moveTo(allocate(Math.min(capacity, constants.MAX_LENGTH)));
  }

  /** Lets go of the bytes that were read. */
  compact(): void {
    this.#moveTo(this.#store);
  }

  /** Keeps only the first `count` unread bytes. */
  truncate(count: number): void {
    checkRange('count', count, this.length);
    if (count === 0) this.#start = 0;
    this.#end = this.#start + count;
    this.#lastRead = 0;
  }

  /** Empties the buffer and keeps its room. */
  reset(): void {
    this.truncate(0);
  }

  /** Moves the read position, and returns it. */
  seek(offset: number, whence: 'start' | 'current' | 'end' = 'start'): number {
    const position = { start: 0, current: this.#start, end: this.#end }[whence] + offset;
    checkRange('position', position, this.#end);
    this.#lastRead = 0;
    return (this.#start = position);
  }

  /** Appends bytes, or text as UTF-8, and returns the number of bytes. */
  write(data: Uint8Array | string): number {
    const count = Buffer.byteLength(data);
    this.grow(count);
    if (typeof data === 'string') this.#store.write(data, this.#end);
    else this.#store.set(data, this.#end);
    this.#end += count;
    this.#lastRead = 0;
    return count;
  }

  writeByte(byte: number): void {
    checkRange('byte', byte, 255);
    this.grow(1);
    this.#store[this.#end++] = byte;
    this.#lastRead = 0;
  }

  /** Appends a code point as UTF-8 (U+FFFD if it is none), and returns the number of bytes. */
  writeRune(codePoint: number): number {
    return this.write(runeToString(codePoint));
  }

  /** Reads up to `count` bytes, as a view. */
  next(count: number): Buffer {
    checkRange('count', count, Number.MAX_SAFE_INTEGER);
    const view = this.#store.subarray(this.#start, Math.min(this.#start + count, this.#end));
    this.#start += view.length;
    this.#lastRead = view.length > 0 ? -1 : 0;
    return view;
  }

  /** Fills `target` as far as possible, and returns the number of bytes: 0 at the end. */
  read(target: Uint8Array): number {
    return this.next(target.length).copy(target);
  }

  readByte(): number | undefined {
    this.#lastRead = this.length > 0 ? -1 : 0;
    return this.length > 0 ? this.#store[this.#start++] : undefined;
  }

  /** Reads one code point. A malformed sequence gives U+FFFD and takes one byte. */
  readRune(): Rune | undefined {
    const rune = this.length > 0 ? decodeRune(this.bytes()) : undefined;
    this.#lastRead = rune?.size ?? 0;
    this.#start += this.#lastRead;
    return rune;
  }

  /** Reads through the next `delimiter`, or to the end if there is none. `undefined` at the end. */
  readBytes(delimiter: number | string): Buffer | undefined {
    if (typeof delimiter === 'number') checkRange('delimiter', delimiter, 255);
    if (delimiter === '') throw new TidewireError('ERR_INVALID_ARGUMENT', 'The delimiter is empty');
    const index = this.bytes().indexOf(delimiter);
    const width = typeof delimiter === 'number' ? 1 : Buffer.byteLength(delimiter);
    const line = this.next(index < 0 ? this.length : index + width);
    return line.length > 0 ? Buffer.from(line) : undefined;
  }

  /** As {@link readBytes}, decoded as UTF-8. */
  readString(delimiter: number | string): string | undefined {
    return this.readBytes(delimiter)?.toString();
  }

  /** Steps back one byte. @throws `ERR_INVALID_UNREAD` unless the last operation read something. */
  unreadByte(): void {
    if (this.#lastRead === 0) throw new TidewireError('ERR_INVALID_UNREAD', 'unreadByte must follow a read');
    this.seek(-1, 'current');
  }

  /** Steps back one code point. @throws `ERR_INVALID_UNREAD` unless the last operation read a rune. */
  unreadRune(): void {
    if (this.#lastRead <= 0) throw new TidewireError('ERR_INVALID_UNREAD', 'unreadRune must follow readRune');
    this.seek(-this.#lastRead, 'current');
  }

  /** Appends all that `source` yields, and returns the number of bytes. Past `limit` it stops and throws. */
  async readFrom(source: ByteSource, { limit = Infinity }: { limit?: number } = {}): Promise<number> {
    let total = 0;
    for await (const chunk of source) {
      total += Buffer.byteLength(chunk);
      if (total > limit) throw tooLarge(total, limit);
      this.write(chunk);
    }
    return total;
  }

  /** Moves the unread bytes to `target`, which stays open, and returns their number. */
  async writeTo(target: Writable | WritableStream<Uint8Array>): Promise<number> {
    const count = this.length;
    if ('getWriter' in target) {
      await Readable.toWeb(this.toStream()).pipeTo(target, { preventClose: true });
    } else {
      const write = promisify(
        (chunk: Buffer, done: (error?: Error | null) => void) => void target.write(chunk, done),
      );
      for (const chunk of this.#chunks()) await write(chunk);
    }
    return count;
  }

  /** A stream that consumes the unread bytes as it is read. */
  toStream(): Readable {
    return Readable.from(this.#chunks(), { objectMode: false });
  }

  /** An independent copy of the same kind, with the same read position and capacity. */
  clone(): this {
    const copy = new (this.constructor as new () => this)();
    copy.#store = allocate(this.capacity);
    copy.#end = this.#store.copy(copy.#store, 0, 0, this.#end);
    copy.#start = this.#start;
    copy.#lastRead = this.#lastRead;
    return copy;
  }

  /** The unread bytes as text. They stay unread. */
  toString(encoding: BufferEncoding = 'utf8'): string {
    return this.#store.toString(encoding, this.#start, this.#end);
  }

  /** @internal */
  [inspect.custom](): string {
    const preview = quote(this.bytes().toString('utf8', 0, 512));
    return `${this.constructor.name}(${this.length}) ${preview}`;
  }

  *#chunks(): Generator<Buffer> {
    while (this.length > 0) yield Buffer.from(this.next(64 * 1024));
  }

  #moveTo(store: Buffer): void {
    this.#end = this.#store.copy(store, 0, this.#start, this.#end);
    this.#store = store;
    this.#start = this.#lastRead = 0;
  }
}

function checkRange(name: string, value: number, max: number): void {
  if (Number.isInteger(value) && value >= 0 && value <= max) return;
  throw new TidewireError('ERR_INDEX_OUT_OF_BOUNDS', `The ${name} must be from 0 to ${max}, not ${value}`);
}

function tooLarge(size: number, limit: number): TidewireError {
  return new TidewireError('ERR_BUFFER_TOO_LARGE', `${size} bytes are over the limit of ${limit}`);
}

function allocate(size: number): Buffer {
  try {
    return Buffer.alloc(size);
  } catch (cause) {
    throw new TidewireError('ERR_BUFFER_TOO_LARGE', `${size} bytes could not be allocated`, { cause });
  }
}
