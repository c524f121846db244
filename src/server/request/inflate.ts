import { Readable, type Transform } from 'node:stream';
import zlib from 'node:zlib';

import { quote, toError } from '../../types/errors.js';
import { HttpError } from '../http-error.js';

type Inflater = Transform & zlib.Zlib;
/** Makes a decompressor for a body that starts with the given byte. */
type Factory = (first: number) => Inflater;

const { createZstdDecompress, zstdDecompressSync } = zlib as {
  createZstdDecompress?: (options: object) => Inflater;
  zstdDecompressSync?: (bytes: Buffer) => Buffer;
};
const ZSTD_WINDOW_LOG_MAX = 100;

const INFLATERS = new Map<string, Factory>([
  ['gzip', () => zlib.createGunzip()],
  // Some clients leave out the zlib wrapper, whose first byte names method 8: RFC 9110, section 8.4.1.2.
  ['deflate', (first) => ((first & 0x0f) === 8 ? zlib.createInflate() : zlib.createInflateRaw())],
  ['br', () => zlib.createBrotliDecompress()],
]);
// HTTP allows zstd a window of 8 MiB: RFC 9659.
if (createZstdDecompress && noticesCutZstd())
  INFLATERS.set('zstd', () => createZstdDecompress({ params: { [ZSTD_WINDOW_LOG_MAX]: 23 } }));

/** Node 22 takes a frame that stops short for a whole one, so that a body would silently lose its end. */
function noticesCutZstd(): boolean {
  try {
    // A frame's header, and no block.
    zstdDecompressSync?.(Buffer.from('28b52ffd2001', 'hex'));
    return false;
  } catch {
    return true;
  }
}

/**
 * A body with its `Content-Encoding` undone, only as fast as it is read, and up to `limit` bytes.
 *
 * @throws 415, before the body is asked for.
 */
export function inflated(open: () => Readable, header: string, limit: number): AsyncIterable<Buffer> {
  const codings = header
    .toLowerCase()
    .split(/[\s,]+/)
    .filter((name) => name !== '' && name !== 'identity');
  if (codings.length === 0) return open();
  const coding = codings.join().replace(/^x-gzip$/, 'gzip');
  const factory = INFLATERS.get(coding);
  if (factory) return inflate(open(), coding, factory, limit);
  const known = [...INFLATERS.keys()].join(', ');
  throw new HttpError(
    415,
    `The Content-Encoding ${quote(header)} is not supported; use one of ${known}, or none`,
    {
      headers: { 'accept-encoding': known },
    },
  );
}

async function* inflate(
  body: Readable,
  coding: string,
  factory: Factory,
  limit: number,
): AsyncGenerator<Buffer> {
  const chunks = body[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>;
  const { value: first } = await chunks.next();
  if (!first) return;

  let sent = 0;
  async function* all(): AsyncGenerator<Buffer> {
    for (let chunk = first; chunk; chunk = (await chunks.next()).value) {
      sent += chunk.length;
      yield chunk;
    }
  }
  const inflater = factory(first.readUInt8(0));
  const source = Readable.from(all(), { objectMode: false }).on('error', (error) => inflater.destroy(error));

  let size = 0;
  try {
    for await (const chunk of source.pipe(inflater) as AsyncIterable<Buffer>) {
      if ((size += chunk.length) > limit)
        throw new HttpError(
          413,
          `The body has at least ${size} bytes after inflation, over maxBodySize of ${limit}`,
        );
      yield chunk;
    }
    if (sent > inflater.bytesWritten) throw new Error('bytes follow its end');
  } catch (cause) {
    if (cause instanceof HttpError || cause === body.errored) throw cause;
    throw new HttpError(400, `The body is not valid ${coding}: ${toError(cause).message}`, { cause });
  } finally {
    source.destroy();
    body.destroy();
  }
}
