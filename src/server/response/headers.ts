import type { HeaderBag } from '../../types/header-bag.js';

export function addVary(headers: HeaderBag, names: readonly string[]): void {
  const listed = headers.getAll('vary').flatMap((line) => line.split(',').map((name) => name.trim()));
  for (const name of names) {
    if (!listed.some((other) => other === '*' || other.toLowerCase() === name.toLowerCase()))
      listed.push(name);
  }
  headers.set('vary', listed.join(', '));
}

/** `no-transform` keeps compressing proxies from holding events back, and `x-accel-buffering` does so for nginx. */
export function forbidBuffering(headers: HeaderBag): void {
  const caching = headers.get('cache-control', 'no-cache');
  headers.set('cache-control', caching.includes('no-transform') ? caching : `${caching}, no-transform`);
  headers.set('x-accel-buffering', 'no');
}

export function hasNoBody(status: number): boolean {
  return status === 204 || status === 205 || status === 304;
}

/** Every byte of the text's UTF-8, for a URL. Unlike `encodeURI` it does not throw on half a surrogate pair. */
export function percentEncode(text: string): string {
  return Buffer.from(text).toString('hex').toUpperCase().replace(/../g, '%$&');
}

/** Sets `extra` over the headers. Its cookies and `Vary` add to those that middleware has set. */
export function overlay(headers: HeaderBag, extra: Iterable<[string, string]>): void {
  const [cookies, varies] = [headers.getAll('set-cookie'), headers.getAll('vary')];
  headers.delete('set-cookie');
  // An error's headers are set again for each error handler.
  const added = headers
    .merge(extra)
    .getAll('set-cookie')
    .filter((line) => !cookies.includes(line));
  headers.set('set-cookie', [...cookies, ...added]);
  if (varies.length > 0) addVary(headers, varies.join().split(/\s*,\s*/));
}
