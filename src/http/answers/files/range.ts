import { HttpError } from '../../../server/http-error.js';
import type { AnyContext } from '../../../server/routing/compose.js';
import { timeOf } from '../conditions.js';

/** Both ends count. */
export interface ByteRange {
  start: number;
  end: number;
}

/**
 * The one range to send, by RFC 9110, section 14. Nothing if the whole is to be sent: for a malformed header, an
 * outdated `If-Range`, or ranges with gaps between them. The answer's validators must be set.
 *
 * @throws 416
 */
export function requestedRange(ctx: AnyContext, size: number): ByteRange | undefined {
  const [, list] = /^bytes=[\s,]*([^\s,].*)$/i.exec(ctx.header('range') ?? '') ?? [];
  if (list === undefined || ctx.method !== 'GET' || size === 0 || !isCurrent(ctx)) return undefined;

  const ranges: ByteRange[] = [];
  for (const spec of list.split(',')) {
    if (spec.trim() === '') continue;
    const [, first = '', last = ''] = /^(\d*)-(\d*)$/.exec(spec.trim()) ?? [];
    if (first + last === '' || (first && last && Number(last) < Number(first))) return undefined;
    const start = first ? Number(first) : Math.max(size - Number(last), 0);
    if (start < size)
      ranges.push({ start, end: first && last ? Math.min(Number(last), size - 1) : size - 1 });
  }
  const [joined, ...others] = ranges.sort((a, b) => a.start - b.start);
  if (!joined) {
    const headers = { 'content-range': `bytes */${size}` };
    throw new HttpError(416, `The range lies outside the file's ${size} bytes`, { headers });
  }
  for (const { start, end } of others) {
    if (start > joined.end + 1) return undefined;
    joined.end = Math.max(joined.end, end);
  }
  return joined;
}

function isCurrent(ctx: AnyContext): boolean {
  const condition = ctx.header('if-range');
  const headers = ctx.responseHeaders;
  if (condition === undefined) return true;
  if (condition.startsWith('"')) return condition === headers.get('etag');
  return timeOf(condition) === timeOf(headers.get('last-modified'));
}
