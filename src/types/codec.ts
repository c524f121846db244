import { Packr, Unpackr } from 'msgpackr';

import { TidewireError, toError } from './errors.js';
import { checkMsgpack, type ContainerCheck } from './msgpack-scan.js';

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
  try {
    return Buffer.from(packer.pack(value));
  } catch (error) {
    // It takes an object with the keys `constructor` and `toJSON` for an instance, and calls the latter.
    if (error instanceof TypeError) return Buffer.from(packer.pack(withMaps(value)));
    throw error;
  }
}

function withMaps(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withMaps);
  const plain =
    typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype;
  if (!plain || typeof (value as { toJSON?: unknown }).toJSON === 'function') return value;
  return new Map(Object.entries(value).map(([key, item]) => [key, withMaps(item)]));
}

/**
 * Decodes one MessagePack value. A map becomes a plain object if all its keys are strings, and a `Map` otherwise.
 *
 * @throws `ERR_INVALID_DATA`
 */
export function fromMsgpack(bytes: Uint8Array): unknown {
  return parseMsgpack(bytes);
}

/** As {@link fromMsgpack}, with `check` in place of the limit on depth. What that throws is the error's cause. */
export function parseMsgpack(bytes: Uint8Array, check?: ContainerCheck): unknown {
  try {
    const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
    checkMsgpack(buffer, check);
    return toPlain(unpacker.unpack(buffer));
  } catch (cause) {
    throw new TidewireError('ERR_INVALID_DATA', `Invalid MessagePack: ${toError(cause).message}`, { cause });
  }
}

function toPlain(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(toPlain);
  if (!(value instanceof Map)) return value;
  const entries = Array.from(value, ([key, item]) => [toPlain(key), toPlain(item)] as const);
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
