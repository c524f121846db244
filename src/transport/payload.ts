import { isAscii, isUtf8 } from 'node:buffer';
import { isAnyArrayBuffer } from 'node:util/types';

import { StringBuffer } from '../types/buffer-kinds.js';
import { TidewireError } from '../types/errors.js';
import { GrowableBuffer } from '../types/growable-buffer.js';

/** What can be sent. A string or a `StringBuffer` is text; all else is binary. */
export type Payload = string | ArrayBufferView | ArrayBufferLike | GrowableBuffer;

/** The text of a payload, or a view of its bytes. `undefined` if the value is no payload. */
export function viewOf(data: unknown): string | Buffer | undefined {
  if (typeof data === 'string' || Buffer.isBuffer(data)) return data;
  if (ArrayBuffer.isView(data)) return bufferOf(data);
  if (isAnyArrayBuffer(data)) return Buffer.from(data);
  if (data instanceof GrowableBuffer) return data instanceof StringBuffer ? data.toString() : data.bytes();
  return undefined;
}

/** As {@link viewOf}, but refuses a value that is no payload. */
export function requireView(data: unknown): string | Buffer {
  const view = viewOf(data);
  if (view !== undefined) return view;
  const kind = data === null ? 'null' : typeof data;
  throw new TidewireError(
    'ERR_INVALID_ARGUMENT',
    `Expected text or bytes, not ${kind}; encode it first, with JSON.stringify for one`,
  );
}

/** UTF-8 as text, or `undefined` if it is malformed. Decoding marks that with U+FFFD, so only such text is validated. */
export function decodeText(bytes: Buffer, start = 0, end = bytes.length): string | undefined {
  if (end - start > 512 && isAscii(bytes.subarray(start, end))) return bytes.toString('latin1', start, end);
  const text = bytes.toString(undefined, start, end);
  return !text.includes('\uFFFD') || isUtf8(bytes.subarray(start, end)) ? text : undefined;
}

/** The same bytes, with no copy. */
export function bufferOf(view: ArrayBufferView): Buffer {
  return Buffer.from(view.buffer, view.byteOffset, view.byteLength);
}

/** As much of a text as fits in `size` bytes of UTF-8, cut between two characters. */
export function cutText(text: string, size: number): Buffer {
  const bytes = Buffer.allocUnsafe(size);
  return bytes.subarray(0, bytes.write(text));
}
