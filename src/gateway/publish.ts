import { isUtf8 } from 'node:buffer';

import { Hub, HttpError, type HttpContext } from '../index.js';

export type TopicContext = HttpContext<{ readonly topic: string }>;

const TEXT_TYPE = /^text\/|[/+](json|xml|yaml)$|^application\/(x-ndjson|jsonl|javascript)$/;
/** What curl declares for any body, an image included. */
const CURL_DEFAULT = 'application/x-www-form-urlencoded';

export async function publish(hub: Hub, ctx: TopicContext): Promise<{ id: string }> {
  const { topic } = ctx.params;
  // A form on any site can make a browser send a POST, with no preflight.
  if (ctx.crossOrigin) throw new HttpError(403, 'A page of another origin may not publish');
  if (topic.includes(','))
    throw new HttpError(400, 'Publish to one topic at a time; a comma separates topics');
  Hub.check(topic);
  return { id: await hub.publish(topic, await payloadOf(ctx)) };
}

async function payloadOf(ctx: TopicContext): Promise<string | Buffer> {
  const { type = CURL_DEFAULT, charset } = ctx.contentType ?? {};
  const bytes = await ctx.bytes();
  if (charset === 'binary') return bytes;
  if (charset || TEXT_TYPE.test(type)) return await ctx.text();
  if (type !== CURL_DEFAULT) return bytes;
  // Nothing was really declared, so the bytes decide. What is not plainly text stays as it is.
  if (isUtf8(bytes)) return bytes.includes(0) ? bytes : await ctx.text();
  return bytes;
}
