import type { Exchange } from '../backend.js';

/** Of these, Node's server keeps the first line alone. */
const SINGLE = new Set([
  'authorization',
  'content-length',
  'content-type',
  'host',
  'if-modified-since',
  'if-unmodified-since',
  'proxy-authorization',
  'referer',
  'user-agent',
]);

/** One header from a list of lower-case names and values in turn, with its lines joined as Node joins them. */
export function joinedHeader(list: readonly string[], name: string): string | undefined {
  let joined: string | undefined;
  for (let i = 0; i < list.length; i += 2) {
    if (list[i] !== name) continue;
    const value = list[i + 1] as string;
    if (joined === undefined) joined = value;
    else if (!SINGLE.has(name)) joined += `${name === 'cookie' ? ';' : ','} ${value}`;
  }
  return joined;
}

export function announcesBody(exchange: Exchange): boolean {
  if (exchange.wants) return false;
  return exchange.header('transfer-encoding') !== undefined || Number(exchange.header('content-length')) > 0;
}
