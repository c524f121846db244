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

/**
 * Decodes a body. A byte-order mark is dropped, and outranks the declared charset, as in browsers.
 * Bytes that do not fit the charset are refused, never replaced.
 */
export function decodeText(bytes: Buffer, declared: string | undefined): string {
  const marked = BYTE_ORDER_MARKS.find(({ mark }) => mark.equals(bytes.subarray(0, mark.length)));
  const charset = marked?.charset ?? (declared || 'utf-8');
  let decoder: TextDecoder;
  try {
    decoder = new TextDecoder(charset, { fatal: true });
  } catch (cause) {
    throw new HttpError(415, `The charset ${quote(charset)} is not supported; send UTF-8`, { cause });
  }
  try {
    // In one call, some Node releases decode windows-1252 as ISO-8859-1, which loses the euro sign and quotes.
    if (decoder.encoding === 'windows-1252') return decoder.decode(bytes, { stream: true });
    return decoder.decode(bytes);
  } catch (cause) {
    const hint = marked || declared ? '' : '; name its charset in Content-Type';
    throw new HttpError(400, `The body is not valid ${decoder.encoding}${hint}`, { cause });
  }
}
