import { promisify } from 'node:util';
import { deflate, gzip } from 'node:zlib';

import { negotiate } from '../middleware/compress.js';
import type { AnyContext } from '../server/routing/compose.js';
import { concat } from '../transport/run.js';
import type { ResolvedOptions } from './options.js';
import { decodePayload, encodeBinaryPayload, type Packet, type Protocol } from './packets.js';

const COMPRESSORS = { gzip: promisify(gzip), deflate: promisify(deflate) };

/** Sessions that were sent the same run hold the same buffer, and so share its compressed form. */
const compressed = new WeakMap<Buffer, Partial<Record<keyof typeof COMPRESSORS, Promise<Buffer>>>>();

export interface BodyTerms {
  protocol: Protocol;
  binary: boolean;
  compression: ResolvedOptions['httpCompression'];
}

export function joinParts(parts: Buffer[]): Buffer {
  return concat(
    parts,
    parts.reduce((size, part) => size + part.length, 0),
  );
}

/** The packets in what a polling wire has encoded. */
export function packetsOf(joined: Buffer, protocol: Protocol): Packet[] {
  return joined.length === 0
    ? []
    : [...decodePayload(joined.toString('utf8', protocol === 3 ? 0 : 1), protocol)];
}

/** Answers a poll with what a polling wire has encoded. */
export async function sendPayload(
  ctx: AnyContext,
  joined: Buffer,
  { protocol, binary, compression }: BodyTerms,
): Promise<void> {
  const packets = protocol === 3 && binary && joined.includes(':b') ? packetsOf(joined, 3) : [];
  const asBinary = packets.some(({ data }) => data instanceof Buffer);
  let body = asBinary ? encodeBinaryPayload(packets) : protocol === 3 ? joined : joined.subarray(1);
  ctx.responseHeaders.set(
    'content-type',
    asBinary ? 'application/octet-stream' : 'text/plain; charset=UTF-8',
  );

  const worthIt = compression && body.length >= compression.threshold;
  const coding = worthIt && negotiate(ctx.header('accept-encoding'), ['gzip', 'deflate']);
  if (coding) {
    const forms = (asBinary ? undefined : compressed.get(joined)) ?? {};
    if (!asBinary) compressed.set(joined, forms);
    body = await (forms[coding] ??= COMPRESSORS[coding](body, compression));
    ctx.responseHeaders.set('content-encoding', coding);
  }
  ctx.send(body);
}
