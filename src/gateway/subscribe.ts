import Negotiator from 'negotiator';

import { Hub, HttpError, type Connection } from '../index.js';
import type { TopicContext } from './publish.js';

const JSON_TYPE = 'application/json';
const SSE_TYPE = 'text/event-stream';
const NDJSON_TYPES = ['application/x-ndjson', 'application/ndjson', 'application/jsonl'];
/** In seconds. The default stays under the 30 at which many proxies give up. */
const DEFAULT_WAIT = 25;
const MAX_WAIT = 300;

/** What a request subscribes to. @throws For a bad topic, cursor or flag. */
export function subscriptionOf(ctx: TopicContext): {
  topics: string[];
  after: string | undefined;
  envelope: boolean;
} {
  const topics = ctx.params.topic.split(',');
  // An EventSource reconnects to the same URL, so its header is newer than the query. The hub reads that
  // itself, and tells a gap for an id that is not ours, where a 400 would stop the EventSource for good.
  const lastEventId = ctx.header('last-event-id');
  const hubReadsIt = lastEventId && !ctx.isUpgrade && acceptedType(ctx) === SSE_TYPE;
  const after = hubReadsIt ? undefined : lastEventId || ctx.query.get('after') || undefined;
  Hub.check(topics, after);
  return { topics, after, envelope: flag(ctx, 'envelope') };
}

export function subscribe(hub: Hub, ctx: TopicContext): Promise<string> | undefined {
  const { topics, after, envelope } = subscriptionOf(ctx);
  const type = acceptedType(ctx);
  ctx.vary('Accept');
  ctx.responseHeaders.merge({ 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' });

  if (!ctx.isUpgrade && type === JSON_TYPE) return longPoll(hub, ctx, topics, after);

  const open = (conn: Connection<unknown>): unknown => hub.subscribe(topics, conn, { after, envelope });
  if (ctx.isUpgrade) ctx.upgrade({ open });
  else if (type === SSE_TYPE) ctx.sse({ open, retry: 1000 });
  else ctx.ndjson({ open });
  return undefined;
}

async function longPoll(
  hub: Hub,
  ctx: TopicContext,
  topics: string[],
  after: string | undefined,
): Promise<string> {
  const text = ctx.query.get('wait') || String(DEFAULT_WAIT);
  if (!/^(\d+\.?\d*|\.\d+)$/.test(text) || Number(text) > MAX_WAIT) {
    throw new HttpError(
      400,
      `wait takes from 0 to ${MAX_WAIT} seconds, not ${JSON.stringify(text.slice(0, 40))}`,
    );
  }
  const wait = ctx.method === 'HEAD' ? 0 : Math.round(Number(text) * 1000);
  const batch = await hub.read(topics, { after, wait, signal: ctx.holdSignal });
  ctx.responseHeaders.set('content-type', `${JSON_TYPE}; charset=utf-8`);
  return batch.json;
}

function acceptedType(ctx: TopicContext): string {
  // Parameters such as a charset say nothing about the transport; only the weight does.
  const accept = ctx
    .header('accept')
    ?.toLowerCase()
    .replace(/;\s*(?!\s|q=)[^;,]*/g, '');
  return (
    new Negotiator({ headers: { accept } }).mediaType([JSON_TYPE, SSE_TYPE, ...NDJSON_TYPES]) ?? JSON_TYPE
  );
}

function flag(ctx: TopicContext, name: string): boolean {
  const text = ctx.query.get(name, 'true').toLowerCase();
  if (!['true', '1', 'false', '0'].includes(text)) throw new HttpError(400, `${name} takes true or false`);
  return text === 'true' || text === '1';
}
