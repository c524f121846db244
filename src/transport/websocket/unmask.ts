import { endianness } from 'node:os';

/** Below this many bytes, making a view of words costs more than it saves. */
const MIN_FOR_WORDS = 48;
const LITTLE_ENDIAN = endianness() === 'LE';

/** The view of the memory that was unmasked last. Most reads land in one shared buffer. */
let viewed: Buffer | undefined;
let words: Int32Array = new Int32Array(0);
let viewedOffset = 0;

/** The four bytes at `at` as a masking key, with the first in the lowest bits. */
export function maskAt(bytes: Buffer, at: number): number {
  return (
    (bytes[at] as number) |
    ((bytes[at + 1] as number) << 8) |
    ((bytes[at + 2] as number) << 16) |
    ((bytes[at + 3] as number) << 24)
  );
}

/** Unmasks bytes in place: RFC 6455, section 5.3. Returns the key turned to where the next byte continues. */
export function unmask(bytes: Buffer, start: number, end: number, key: number): number {
  if (end - start < MIN_FOR_WORDS || !LITTLE_ENDIAN) return unmaskBytes(bytes, start, end, key);
  if (bytes !== viewed) {
    viewed = bytes;
    viewedOffset = bytes.byteOffset;
    words = new Int32Array(bytes.buffer, 0, bytes.buffer.byteLength >> 2);
  }
  const [first, last] = [(viewedOffset + start + 3) >> 2, (viewedOffset + end) >> 2];
  const aligned = unmaskBytes(bytes, start, 4 * first - viewedOffset, key);
  unmaskWords(words, first, last, aligned);
  return unmaskBytes(bytes, 4 * last - viewedOffset, end, aligned);
}

function unmaskBytes(bytes: Buffer, start: number, end: number, key: number): number {
  let turned = key;
  for (let at = start; at < end; at++) {
    (bytes[at] as number) ^= turned;
    turned = (turned >>> 8) | (turned << 24);
  }
  return turned;
}

function unmaskWords(view: Int32Array, first: number, last: number, key: number): void {
  let at = first;
  for (; at + 4 <= last; at += 4) {
    (view[at] as number) ^= key;
    (view[at + 1] as number) ^= key;
    (view[at + 2] as number) ^= key;
    (view[at + 3] as number) ^= key;
  }
  for (; at < last; at++) (view[at] as number) ^= key;
}
