import { Readable } from 'node:stream';

import { noop } from '../../types/checks.js';
import type { ByteSource } from '../../types/growable-buffer.js';

export function isStream(value: unknown): value is ByteSource {
  if (typeof value !== 'object' || value === null) return false;
  return Symbol.asyncIterator in value || (Symbol.iterator in value && 'next' in value);
}

/** A web stream becomes a Node stream, which can be cancelled while it is being read. */
export function adopt(source: ByteSource): ByteSource {
  const adopted = source instanceof ReadableStream ? Readable.fromWeb(source) : source;
  // An error that comes before the first read, or after a cancel, must not be an unhandled event.
  if (adopted instanceof Readable) adopted.on('error', noop);
  return adopted;
}

/** Frees what a source holds. A generator needs nothing: it ends with the loop that reads it. */
export function cancel(source: ByteSource): void {
  if (source instanceof Readable) source.destroy();
}
