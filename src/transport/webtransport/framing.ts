// The framing of messages on a stream, as in Engine.IO. This file also runs in browsers.

const BINARY = 0x80;
/** A message that arrives in very many chunks must not cost an object for each. */
const MAX_PARTS = 1024;

/** One bit for binary, then the length: in seven bits, or after 126 in two bytes, or after 127 in eight. */
export function frameHeader(length: number, binary: boolean): Uint8Array {
  const header = new Uint8Array(length < 126 ? 1 : length < 65536 ? 3 : 9);
  header[0] = (binary ? BINARY : 0) | (length < 126 ? length : length < 65536 ? 126 : 127);
  for (let at = header.length - 1, rest = length; at > 0; at--, rest = Math.floor(rest / 256))
    header[at] = rest % 256;
  return header;
}

export class FrameTooLarge extends RangeError {
  readonly size: number;

  constructor(size: number, limit: number) {
    super(`A message of ${size} bytes is over the limit of ${limit}`);
    this.size = size;
  }
}

export interface Framed {
  bytes: Uint8Array;
  binary: boolean;
}

/** Finds the messages in a stream, however it is cut into chunks. It holds only bytes that have arrived. */
export class FrameReader {
  readonly #limit: number;
  #chunk: Uint8Array = new Uint8Array(0);
  #at = 0;
  /** How many bytes of the length are still to come; -1 between messages. */
  #lengthBytes = -1;
  /** The length as far as it is read, and then how much of the payload is missing. */
  #missing = 0;
  #binary = false;
  #parts: Uint8Array[] = [];
  #merged = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** Whether a message has begun and not ended. */
  get partial(): boolean {
    return this.#lengthBytes >= 0;
  }

  /** Call it only after `next` has returned nothing. */
  push(chunk: Uint8Array): void {
    this.#chunk = chunk;
    this.#at = 0;
  }

  /** The next whole message, or nothing if that needs another chunk. @throws {@link FrameTooLarge} */
  next(): Framed | undefined {
    const chunk = this.#chunk;
    while (this.#lengthBytes !== 0) {
      const byte = chunk[this.#at];
      if (byte === undefined) return undefined;
      this.#at++;
      if (this.#lengthBytes > 0) {
        this.#missing = this.#missing * 256 + byte;
        this.#lengthBytes--;
      } else {
        const short = byte & ~BINARY;
        this.#binary = byte >= BINARY;
        this.#lengthBytes = short < 126 ? 0 : short === 126 ? 2 : 8;
        this.#missing = short < 126 ? short : 0;
      }
    }
    if (this.#missing > this.#limit) throw new FrameTooLarge(this.#missing, this.#limit);

    const part = chunk.subarray(this.#at, this.#at + this.#missing);
    this.#at += part.length;
    this.#missing -= part.length;
    if (this.#missing > 0) {
      if (part.length > 0) this.#keep(part);
      return undefined;
    }
    const bytes = this.#parts.length > 0 ? join([...this.#parts.splice(0), part]) : part;
    this.#lengthBytes = -1;
    this.#merged = 0;
    return { bytes, binary: this.#binary };
  }

  #keep(part: Uint8Array): void {
    if (this.#parts.push(part) - this.#merged === MAX_PARTS)
      this.#parts.push(join(this.#parts.splice(this.#merged++)));
  }
}

export function join(parts: readonly Uint8Array[]): Uint8Array {
  const joined = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  let offset = 0;
  for (const part of parts) {
    joined.set(part, offset);
    offset += part.length;
  }
  return joined;
}
