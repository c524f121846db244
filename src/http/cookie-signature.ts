import { createHmac, timingSafeEqual } from 'node:crypto';

import { TidewireError } from '../types/errors.js';

/** A secret of at least 32 bytes, or a list of them. The first signs, and all are accepted. */
export type CookieKeys = string | Uint8Array | readonly (string | Uint8Array)[];

const MIN_KEY_SIZE = 32;
/** Version 1: the expiry in milliseconds since 1970 or nothing, the value in base64url, and the signature. */
const FORMAT = /^(v1\.(\d*)\.([\w-]*))\.([\w-]{43})$/;

export function sign(name: string, value: string, expiry: number | undefined, keys: CookieKeys): string {
  const [key] = listOf(keys);
  const body = `v1.${expiry ?? ''}.${Buffer.from(value).toString('base64url')}`;
  return `${body}.${signature(name, body, key as string | Uint8Array)}`;
}

/** The value, unless the text is forged, expired, or was signed for another name. */
export function unsign(name: string, text: string, keys: CookieKeys): string | undefined {
  const list = listOf(keys);
  const [, body, expiry, value = '', given = ''] = FORMAT.exec(text) ?? [];
  if (body === undefined || (expiry && Number(expiry) <= Date.now())) return undefined;
  const fits = list.some((key) =>
    timingSafeEqual(Buffer.from(signature(name, body, key)), Buffer.from(given)),
  );
  return fits ? Buffer.from(value, 'base64url').toString() : undefined;
}

/** The label keeps a key that also signs other things from signing a cookie by accident. */
function signature(name: string, body: string, key: string | Uint8Array): string {
  return createHmac('sha256', key).update(`tidewire cookie;${name}=${body}`).digest('base64url');
}

function listOf(keys: CookieKeys): (string | Uint8Array)[] {
  const list = [keys].flat();
  const isKey = (key: unknown): boolean =>
    (typeof key === 'string' || key instanceof Uint8Array) && Buffer.byteLength(key) >= MIN_KEY_SIZE;
  if (list.length > 0 && list.every(isKey)) return list;
  const message = `A signed cookie needs one or more keys, each of at least ${MIN_KEY_SIZE} bytes`;
  throw new TidewireError('ERR_INVALID_ARGUMENT', message);
}
