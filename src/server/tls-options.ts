import { readFile } from 'node:fs/promises';
import type { TlsOptions } from 'node:tls';

import { quote, TidewireError } from '../types/errors.js';
import type { ListenOptions } from './backend.js';

/** A listener's TLS options with its files read, or `undefined` for a plain listener. */
export async function tlsOptions({ cert, key, tls }: ListenOptions): Promise<TlsOptions | undefined> {
  if (cert === undefined && key === undefined) return tls;
  if (cert === undefined || key === undefined) {
    throw new TidewireError(
      'ERR_INVALID_OPTION',
      `TLS needs both cert and key; ${cert ? 'key' : 'cert'} is missing`,
    );
  }
  return { ...tls, cert: await pem('cert', cert), key: await pem('key', key) };
}

/** Whether a value is the PEM itself, and not its path. */
export function isPem(value: string | Buffer): boolean {
  return typeof value !== 'string' || value.includes('-----BEGIN');
}

async function pem(name: string, value: string | Buffer): Promise<string | Buffer> {
  if (isPem(value)) return value;
  try {
    return await readFile(value);
  } catch (error) {
    // Neither the value nor the cause is passed on if it may be a mangled key and no path.
    const shown = value.length < 120 ? ` ${quote(String(value))}` : '';
    const { code } = error as NodeJS.ErrnoException;
    throw new TidewireError(
      'ERR_INVALID_OPTION',
      `The ${name}${shown} is neither PEM text nor a readable file (${code ?? ''})`,
    );
  }
}
