import { isIPv6 } from 'node:net';

import { quote } from '../../types/errors.js';
import { HttpError } from '../http-error.js';

const ABSOLUTE_FORM = /^https?:\/\/([^/?]*)/i;
const AUTHORITY = /^(?:\[([\da-f:.]+)\]|(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?)(?::(\d{0,5}))?$/i;

/** Splits `http://host/path`, the form that clients send to proxies: RFC 9112, section 3.2.2. */
export function splitAbsolute(url: string): { authority: string; url: string } | undefined {
  const match = ABSOLUTE_FORM.exec(url);
  if (!match) return undefined;
  const rest = url.slice(match[0].length);
  return { authority: match[1] as string, url: rest.startsWith('/') ? rest : `/${rest}` };
}

/**
 * Decodes a path, but for `%2F` and `%25`, which would change its segments or be decoded twice. So every
 * spelling of a path is one string, for the router and for middleware alike. `undefined` if it is malformed.
 */
export function decodePath(path: string): string | undefined {
  if (!path.includes('%')) return path;
  try {
    return decodeURIComponent(path.replace(/%2[5f]/gi, (kept) => `%25${kept.slice(1).toUpperCase()}`));
  } catch {
    return undefined;
  }
}

/** The reverse of {@link decodePath}, for a `Location`. */
export function encodePath(path: string): string {
  return encodeURI(path)
    .replace(/[?#]/g, encodeURIComponent)
    .replace(/%25(2[5F])/g, '%$1');
}

let lastValid = 'localhost';

/** @throws 400 unless `authority` is a host name or address with an optional port. */
export function checkAuthority(authority: string): void {
  // Nearly every request names the same host as the one before.
  if (authority === lastValid) return;
  const match = authority.length <= 260 ? AUTHORITY.exec(authority) : null;
  if (!match || (match[1] !== undefined && !isIPv6(match[1])) || Number(match[2] ?? 0) > 65535) {
    throw new HttpError(400, `The host ${quote(authority)} is not a host name or address`);
  }
  lastValid = authority;
}

/** RFC 9112, section 3.2: a proxy may have gone by the other one. */
export function repeatsHost(headers: readonly string[]): boolean {
  let count = 0;
  for (let i = 0; i < headers.length; i += 2) {
    const name = headers[i] as string;
    if (name === 'Host' || (name.length === 4 && name.toLowerCase() === 'host')) count++;
  }
  return count > 1;
}

/** The name in an authority: lower case, with no port and no final dot. */
export function hostOf(authority: string): string {
  return authority.toLowerCase().replace(/\.?(:\d*)?$/, '');
}
