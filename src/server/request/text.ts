import { TextDecoder } from 'node:util';

import { quote } from '../../types/errors.js';
import { HttpError } from '../http-error.js';

/** Longest first: the mark of UTF-32LE starts with that of UTF-16LE. */
const BYTE_ORDER_MARKS = (
  [
    ['fffe0000', 'utf-32le'],
    ['0000feff', 'utf-32be'],
    ['efbbbf', 'utf-8'],
    ['fffe', 'utf-16le'],
    ['feff', 'utf-16be'],
  ] as const
).map(([hex, charset]) => ({ mark: Buffer.from(hex, 'hex'), charset }));

/** The charset that a byte-order mark at the start stands for, and the mark's size. */
export function byteOrderMark(bytes: Buffer): { charset: string; size: number } | undefined {
  if (bytes[0] !== 0 && (bytes[0] ?? 0) < 0xef) return undefined;
  const found = BYTE_ORDER_MARKS.find(({ mark }) => mark.equals(bytes.subarray(0, mark.length)));
  return found && { charset: found.charset, size: found.mark.length };
}

/** Tells UTF-16 and UTF-32 with no mark by their zero bytes. Only for formats that start with an ASCII character. */
export function wideCharset(bytes: Buffer): string | undefined {
  if (bytes[0] === 0) return bytes[1] === 0 ? 'utf-32be' : 'utf-16be';
  if (bytes[1] !== 0) return undefined;
  return bytes[2] === 0 && bytes[3] === 0 ? 'utf-32le' : 'utf-16le';
}

/** For bytes that are known not to be UTF-16, which some writers declare for whatever was once a string. */
export function narrowCharset(declared: string | undefined): string | undefined {
  return /^utf-?16/i.test(declared ?? '') ? 'utf-8' : declared;
}

/** Decodes a whole text. A byte-order mark is dropped, and outranks the declared charset, as in browsers. */
export function decodeText(bytes: Buffer, declared: string | undefined, subject = 'The body'): string {
  const mark = byteOrderMark(bytes);
  return decoderFor(mark?.charset ?? declared)(mark ? bytes.subarray(mark.size) : bytes, subject);
}

/** Decodes a charset, by default UTF-8. Bytes that do not fit it are refused, never replaced. */
export function decoderFor(charset: string | undefined): (bytes: Buffer, subject: string) => string {
  let decoder: TextDecoder;
  try {
    decoder = new TextDecoder(charset || 'utf-8', { fatal: true, ignoreBOM: true });
  } catch (cause) {
    throw new HttpError(415, `The charset ${quote(charset ?? '')} is not supported; send UTF-8`, { cause });
  }
  return (bytes, subject) => {
    try {
      // In one call, some Node releases decode windows-1252 as ISO-8859-1, which loses the euro sign and quotes.
      if (decoder.encoding === 'windows-1252') return decoder.decode(bytes, { stream: true });
      return decoder.decode(bytes);
    } catch (cause) {
      const hint = charset ? '' : '; name its charset in Content-Type';
      throw new HttpError(400, `${subject} is not valid ${decoder.encoding}${hint}`, { cause });
    }
  };
}
