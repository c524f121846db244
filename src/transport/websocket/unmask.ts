import { readBuffer } from '../shared-read.js';

/** Below this many bytes, lining up with words costs more than it saves. */
const MIN_FOR_WORDS = 32;

/** Most reads land in this memory, whose view is made once. */
const readWords = new BigInt64Array(readBuffer.buffer);
/** The key twice, as bytes and as one word. */
const keyBytes = new DataView(new ArrayBuffer(8));
const keyWord = new BigInt64Array(keyBytes.buffer);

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
  const shared = bytes === readBuffer;
  if (end - start < (shared ? 1 : 4) * MIN_FOR_WORDS) return unmaskBytes(bytes, start, end, key);
  const offset = shared ? 0 : bytes.byteOffset;
  const first = Math.ceil((offset + start) / 8);
  const last = Math.floor((offset + end) / 8);
  const aligned = unmaskBytes(bytes, start, 8 * first - offset, key);
  keyBytes.setInt32(0, aligned, true);
  keyBytes.setInt32(4, aligned, true);
  if (shared) unmaskWords(readWords, first, last);
  else unmaskWords(new BigInt64Array(bytes.buffer, 0, last), first, last);
  return unmaskBytes(bytes, 8 * last - offset, end, aligned);
}

function unmaskBytes(bytes: Buffer, start: number, end: number, key: number): number {
  let turned = key;
  for (let at = start; at < end; at++) {
    (bytes[at] as number) ^= turned;
    turned = (turned >>> 8) | (turned << 24);
  }
  return turned;
}

function unmaskWords(words: BigInt64Array, first: number, last: number): void {
  const key = keyWord[0] as bigint;
  let at = first;
  for (; at + 4 <= last; at += 4) {
    (words[at] as bigint) ^= key;
    (words[at + 1] as bigint) ^= key;
    (words[at + 2] as bigint) ^= key;
    (words[at + 3] as bigint) ^= key;
  }
  for (; at < last; at++) (words[at] as bigint) ^= key;
}
