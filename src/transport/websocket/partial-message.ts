import { isUtf8 } from 'node:buffer';

import { unmask } from './unmask.js';

const EMPTY = Buffer.alloc(0);
/** The buffer grows to this many times what has arrived, so a length that is only declared takes no memory. */
const GROWTH = 4;

/** A message that arrives in several frames or reads. Its bytes gather in one buffer, however small the pieces. */
export class PartialMessage {
  /** The first byte of its first frame. */
  readonly first: number;
  length = 0;
  frames = 0;
  /** The bytes of the current frame that have not arrived. */
  missing = 0;
  #final = false;
  #key = 0;
  #buffer: Buffer = EMPTY;
  /** The bytes up to here are whole characters of valid UTF-8. */
  #validated = 0;

  constructor(first: number) {
    this.first = first;
  }

  get complete(): boolean {
    return this.#final && this.missing === 0;
  }

  get bytes(): Buffer {
    return this.#buffer.subarray(0, this.length);
  }

  /** Whether `bytes` fill their buffer, and so keep nothing else alive. */
  get fillsBuffer(): boolean {
    return this.length === this.#buffer.length;
  }

  beginFrame(length: number, key: number, final: boolean): void {
    this.frames++;
    this.missing = length;
    this.#key = key;
    this.#final = final;
  }

  /** Takes masked bytes of the current frame. `limit` is the most that the message may have. */
  append(chunk: Buffer, start: number, end: number, limit: number): void {
    const length = this.length + end - start;
    if (length > this.#buffer.length) {
      const most = this.#final ? this.length + this.missing : limit;
      const grown = Buffer.allocUnsafeSlow(Math.min(GROWTH * length, most));
      this.#buffer.copy(grown, 0, 0, this.length);
      this.#buffer = grown;
    }
    this.#key = unmask(chunk, start, end, this.#key);
    chunk.copy(this.#buffer, this.length, start, end);
    this.missing -= end - start;
    this.length = length;
  }

  /** Whether what has arrived can be the start of UTF-8, so that bad text fails early: RFC 6455, section 8.1. */
  startsAsText(): boolean {
    const buffer = this.#buffer;
    // The last character may be unfinished. It starts at the last byte that is no continuation byte.
    let last = this.length - 1;
    while (last > this.#validated && last > this.length - 4 && (buffer[last] as number) >> 6 === 2) last--;
    if (last < this.#validated) return true;
    const valid = isUtf8(buffer.subarray(this.#validated, last));
    this.#validated = last;
    return valid && startsCharacter(buffer.subarray(last, this.length));
  }
}

/** Whether the bytes are one character of UTF-8, or the start of one. */
function startsCharacter(bytes: Buffer): boolean {
  const lead = bytes[0] as number;
  const size = lead < 0xc0 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
  if (bytes.length >= size) return isUtf8(bytes);
  if (bytes.length === 1) return lead >= 0xc2 && lead <= 0xf4;
  // After the second byte, any continuation byte is valid.
  return isUtf8(Buffer.concat([bytes, Buffer.alloc(size - bytes.length, 0x80)]));
}
