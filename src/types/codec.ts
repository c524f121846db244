import { Packr, Unpackr } from 'msgpackr';

import { TidewireError, toError } from './errors.js';

/** How deep arrays and maps may nest in decoded MessagePack. */
const MAX_DEPTH = 256;

const packer = new Packr({ useRecords: false, variableMapSize: true, encodeUndefinedAsNil: true });
// Maps are read as Maps, because msgpackr renames the key `__proto__` when it builds objects itself.
const unpacker = new Unpackr({
  useRecords: false,
  mapsAsObjects: false,
  structuredClone: false,
  copyBuffers: true,
  int64AsType: 'auto' as 'bigint',
});

/** Encodes standard MessagePack. A value with `toJSON`, as every tidewire type has, is written in that form. */
export function toMsgpack(value: unknown): Buffer {
  // msgpackr returns a view of a buffer that it goes on using.
  return Buffer.from(packer.pack(value));
}

/**
 * Decodes one MessagePack value. A map becomes a plain object if all its keys are strings, and a `Map` otherwise.
 *
 * @throws `ERR_INVALID_DATA`
 */
export function fromMsgpack(bytes: Uint8Array): unknown {
  try {
    return toPlain(unpacker.unpack(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength)), 0);
  } catch (cause) {
    // After the first comma msgpackr quotes the decoded value, which may be large.
    const reason = toError(cause).message.replace(/,.*/s, '');
    throw new TidewireError('ERR_INVALID_DATA', `Invalid MessagePack: ${reason}`, { cause });
  }
}

function toPlain(value: unknown, depth: number): unknown {
  if (!Array.isArray(value) && !(value instanceof Map)) return value;
  if (depth === MAX_DEPTH) throw new Error(`nested deeper than the limit of ${MAX_DEPTH} levels`);
  if (Array.isArray(value)) return value.map((item) => toPlain(item, depth + 1));
  const entries = Array.from(
    value,
    ([key, item]) => [toPlain(key, depth + 1), toPlain(item, depth + 1)] as const,
  );
  return entries.every(([key]) => typeof key === 'string') ? Object.fromEntries(entries) : new Map(entries);
}

/** Parses JSON text, with or without a byte-order mark. */
export function parseJson(text: string): unknown {
  try {
    return JSON.parse(text.replace(/^\uFEFF/, ''));
  } catch (cause) {
    throw new TidewireError('ERR_INVALID_DATA', `Invalid JSON: ${toError(cause).message}`, { cause });
  }
}

export function wrongShape(type: string, expected: string): TidewireError {
  return new TidewireError('ERR_INVALID_DATA', `The serialised form of a ${type} is ${expected}`);
}

/** The items of a serialised collection. Go writes an empty one as `null`. */
export function listOf(type: string, value: unknown): unknown[] {
  if (value === null) return [];
  if (!Array.isArray(value)) throw wrongShape(type, 'an array');
  return value;
}
