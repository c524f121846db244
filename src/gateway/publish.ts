import { isUtf8 } from 'node:buffer';

import { readText } from '../http/index.js';
import { Hub, HttpError } from '../index.js';
import type { TopicContext, Topics } from './subscribe.js';

const TEXT_TYPE = /^text\/|[/+](json|xml|yaml)$|^application\/(x-ndjson|jsonl|javascript)$/;
/** A charset on these says nothing of the whole body. Some clients add one to every type. */
const BINARY_TYPE = /[/+.-]msgpack$|^multipart\//;
/** What curl declares for any body, an image included. */
const CURL_DEFAULT = 'application/x-www-form-urlencoded';

export async function publish(
  { hub, grants, warnOfPattern }: Topics,
  ctx: TopicContext,
): Promise<{ id: string }> {
  const { topic } = ctx.params;
  if (topic.includes(','))
    throw new HttpError(400, 'Publish to one topic at a time; a comma separates topics');
  Hub.check(topic);
  grants.permit(ctx, 'publish', [topic]);
  warnOfPattern([topic]);
  const idempotencyKey = idempotencyKeyOf(ctx);
  return { id: await hub.publish(topic, await payloadOf(ctx), { idempotencyKey }) };
}

/** With or without the quotes of a structured field. */
function idempotencyKeyOf(ctx: TopicContext): string | undefined {
  const key = ctx.header('idempotency-key')?.replace(/^"(.*)"$/, '$1');
  if (key === undefined || (key !== '' && key.length <= 256)) return key;
  throw new HttpError(400, `Idempotency-Key takes from 1 to 256 characters, not ${key.length}`);
}

async function payloadOf(ctx: TopicContext): Promise<string | Buffer> {
  const { type = CURL_DEFAULT, charset } = ctx.contentType ?? {};
  const bytes = await ctx.bytes();
  if (charset === 'binary' || BINARY_TYPE.test(type)) return bytes;
  if (charset || TEXT_TYPE.test(type)) return await readText(ctx);
  if (type !== CURL_DEFAULT) return bytes;
  // Nothing was really declared, so the bytes decide. What is not plainly text stays as it is.
  if (isUtf8(bytes)) return bytes.includes(0) ? bytes : await ctx.text();
  return bytes;
}
