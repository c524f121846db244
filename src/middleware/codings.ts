import type { Transform } from 'node:stream';
import { finished } from 'node:stream/promises';
import zlib from 'node:zlib';

import type { Encoder } from '../server/response/responder.js';
import { noop } from '../types/checks.js';

export type Coding = 'zstd' | 'br' | 'gzip' | 'deflate';

/** Makes a compressor. With `flush`, every write comes out whole. */
type Factory = (flush: boolean) => Transform;

const { constants } = zlib;
const { createZstdCompress } = zlib as { createZstdCompress?: (options: { flush?: number }) => Transform };
const ZSTD_FLUSH = 1;
/** Brotli's default of 11 is for files compressed ahead of time; 4 costs about as much as gzip. */
const BROTLI = { params: { [constants.BROTLI_PARAM_QUALITY]: 4, [constants.BROTLI_PARAM_LGWIN]: 20 } };

/** The codings that this Node has, the preferred first. */
export const CODINGS: Partial<Record<Coding, Factory>> = {
  ...(createZstdCompress && { zstd: (flush) => createZstdCompress(flush ? { flush: ZSTD_FLUSH } : {}) }),
  br: (flush) =>
    zlib.createBrotliCompress(flush ? { ...BROTLI, flush: constants.BROTLI_OPERATION_FLUSH } : BROTLI),
  gzip: (flush) => zlib.createGzip(flush ? { flush: constants.Z_SYNC_FLUSH } : {}),
  deflate: (flush) => zlib.createDeflate(flush ? { flush: constants.Z_SYNC_FLUSH } : {}),
};

/** Compresses on the thread pool. */
export class ZlibEncoder implements Encoder {
  readonly #factory: Factory;
  readonly #output: Buffer[] = [];
  #stream: Transform | undefined;

  constructor(coding: Coding) {
    this.#factory = CODINGS[coding] as Factory;
  }

  whole(body: string | Buffer): Promise<Buffer> {
    this.#open(false).write(body);
    return this.end();
  }

  async piece(bytes: Buffer): Promise<Buffer> {
    const stream = this.#open(true);
    await new Promise<void>((resolve, reject) =>
      stream.write(bytes, (error) => (error ? reject(error) : resolve())),
    );
    // What has not been emitted yet; reading it emits it.
    while (stream.read() !== null);
    return Buffer.concat(this.#output.splice(0));
  }

  async end(): Promise<Buffer> {
    await finished(this.#open(true).end());
    return Buffer.concat(this.#output.splice(0));
  }

  destroy(): void {
    this.#stream?.destroy();
  }

  #open(flush: boolean): Transform {
    return (this.#stream ??= this.#factory(flush)
      .on('data', (chunk: Buffer) => this.#output.push(chunk))
      .on('error', noop));
  }
}
