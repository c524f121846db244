import { isUtf8 } from 'node:buffer';

/** One code point and the number of bytes that it took. */
export interface Rune {
  codePoint: number;
  size: number;
}

const REPLACEMENT = 0xfffd;

/** Decodes the first code point of `bytes`. A malformed sequence gives U+FFFD and takes one byte. */
export function decodeRune(bytes: Buffer): Rune {
  const lead = bytes.readUInt8(0);
  if (lead < 0x80) return { codePoint: lead, size: 1 };
  const sequence = bytes.subarray(0, lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4);
  if (!isUtf8(sequence)) return { codePoint: REPLACEMENT, size: 1 };
  return { codePoint: sequence.toString().codePointAt(0) as number, size: sequence.length };
}

/** The text of one code point, or U+FFFD if the number is none. */
export function runeToString(codePoint: number): string {
  const valid = Number.isInteger(codePoint) && codePoint >= 0 && codePoint <= 0x10ffff;
  return String.fromCodePoint(valid ? codePoint : REPLACEMENT);
}
