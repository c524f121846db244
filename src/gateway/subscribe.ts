import Negotiator from 'negotiator';

import {
  Hub,
  HttpError,
  SseConn,
  type Connection,
  type HttpContext,
  type Middleware,
  type SessionHandlers,
} from '../index.js';
import type { Caller, Grants } from './access/grants.js';
import type { Tally } from './figures.js';

type Params = { readonly topic: string };
export type TopicContext = HttpContext<Params, Caller>;

/** What the routes of topics work with. */
export interface Topics {
  hub: Hub;
  grants: Grants;
  tally: Tally;
  maxTopics: number;
  warnOfPattern: (topics: readonly string[]) => void;
}

interface Wish {
  topics: string[];
  after: string | undefined;
  envelope: boolean;
}

const JSON_TYPE = 'application/json';
const SSE_TYPE = 'text/event-stream';
const NDJSON_TYPES = ['application/x-ndjson', 'application/ndjson', 'application/jsonl'];
/** In seconds. The default stays under the 30 at which many proxies give up. */
const DEFAULT_WAIT = 25;
const MAX_WAIT = 300;
const SSE_OPTIONS = { retry: 1000 };

/** What a request subscribes to. @throws For a bad topic, cursor or flag, or one that is not granted. */
function wishOf({ grants, maxTopics, warnOfPattern }: Topics, ctx: TopicContext): Wish {
  const topics = [...new Set(ctx.params.topic.split(','))];
  if (topics.length > maxTopics)
    throw new HttpError(
      400,
      `${topics.length} topics were named, over the limit of ${maxTopics} in one subscription`,
    );
  // An EventSource reconnects to the same URL, so its header is newer than the query. The hub reads that
  // itself, and tells a gap for an id that is not ours, where a 400 would stop the EventSource for good.
  const lastEventId = ctx.header('last-event-id');
  const hubReadsIt = lastEventId && !ctx.isUpgrade && acceptedType(ctx) === SSE_TYPE;
  const after = hubReadsIt ? undefined : lastEventId || ctx.query.get('after') || undefined;
  Hub.check(topics, after);
  grants.permit(ctx, 'subscribe', topics);
  warnOfPattern(topics);
  return { topics, after, envelope: flag(ctx, 'envelope') };
}

/** The end of a WebTransport route. A bad request is refused before its session opens. */
export function subscribeSession(
  shared: Topics,
): [Middleware<Caller, Params>, SessionHandlers<Params, Caller>] {
  const wishes = new WeakMap<object, Wish>();
  const check: Middleware<Caller, Params> = (ctx, next) => {
    wishes.set(ctx, wishOf(shared, ctx));
    return next();
  };
  const open: SessionHandlers<Params, Caller>['open'] = (conn, ctx) => {
    const { topics, ...options } = wishes.get(ctx) as Wish;
    shared.hub.subscribe(topics, conn, options);
    forget(conn);
  };
  return [check, { open }];
}

export function subscribe(shared: Topics, ctx: TopicContext): Promise<string> | undefined {
  const wish = wishOf(shared, ctx);
  const type = acceptedType(ctx);
  ctx.vary('Accept');
  ctx.responseHeaders.merge({ 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' });

  if (!ctx.isUpgrade && type === JSON_TYPE) return longPoll(shared, ctx, wish);

  // Not as an `open` handler, which the connection would keep, and with it this request.
  let conn: Connection<Params, Caller>;
  if (ctx.isUpgrade) conn = ctx.upgrade();
  else conn = type === SSE_TYPE ? ctx.sse(SSE_OPTIONS) : ctx.ndjson();
  const { topics, envelope } = wish;
  // A polyfill adds its last id to the URL that it began with, so that id is newer than `after` too.
  const after = conn instanceof SseConn && conn.lastEventId ? undefined : wish.after;
  if (conn.readyState === 'open') shared.hub.subscribe(topics, conn, { after, envelope });
  forget(conn);
  return undefined;
}

/** The list of topics and the claims are not read again, and would take memory for as long as the connection lives. */
function forget({ params, state }: Connection<Params, Caller>): void {
  (params as { topic: string }).topic = '';
  if (state.claims) state.claims = undefined;
}

async function longPoll(
  { hub, grants, tally }: Topics,
  ctx: TopicContext,
  { topics, after }: Wish,
): Promise<string> {
  const text = ctx.query.get('wait') || String(DEFAULT_WAIT);
  if (!/^(\d+\.?\d*|\.\d+)$/.test(text) || Number(text) > MAX_WAIT) {
    throw new HttpError(
      400,
      `wait takes from 0 to ${MAX_WAIT} seconds, not ${JSON.stringify(text.slice(0, 40))}`,
    );
  }
  const wait = ctx.method === 'HEAD' ? 0 : Math.round(Math.min(Number(text) * 1000, grants.timeLeft(ctx)));
  const batch = await hub.read(topics, { after, wait, signal: ctx });
  tally.polled += batch.messages.length;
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
