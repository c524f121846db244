import { createWriteStream } from 'node:fs';
import { rm } from 'node:fs/promises';
import { Readable } from 'node:stream';
import { finished, pipeline } from 'node:stream/promises';

import { collect } from '../../../server/request/body.js';
import { noop } from '../../../types/checks.js';
import { quote, TidewireError, toError } from '../../../types/errors.js';
import { safeFilename } from './filename.js';
import type { PartHead } from './head.js';

const UNPIPED = Symbol('unpiped');

/** Node tells only the target of a pipe that it has come apart. */
class ContentStream extends Readable {
  override unpipe(target?: NodeJS.WritableStream): this {
    super.unpipe(target).emit(UNPIPED);
    return this;
  }
}

/** An uploaded file. Its content can be read once, in one of three ways, starting before the loop moves on. */
export class FilePart {
  readonly kind = 'file';
  /** The name of the form's field. */
  readonly name: string;
  /** Safe to join to a folder. It is the client's choice all the same, and not unique. */
  readonly filename: string;
  /** As it was sent. Never use it in a path. */
  readonly unsafeFilename: string;
  /** The media type that the client claims, in lower case. */
  readonly type: string;
  /** The client is held back while this is not read. It fails, and does not end, if the file is incomplete. */
  readonly stream: Readable;
  readonly #content: AsyncIterator<Buffer, undefined>;
  /** The last request for a piece, which may still be under way when the stream is given up. */
  #reading: Promise<unknown> | undefined;

  /** @internal */
  constructor(head: PartHead, content: AsyncIterator<Buffer, undefined>) {
    this.name = head.name;
    this.unsafeFilename = head.filename ?? '';
    this.filename = safeFilename(this.unsafeFilename);
    this.type = head.type ?? 'application/octet-stream';
    this.#content = content;
    // The loop throws the same error, so a stream needs no listener.
    this.stream = new ContentStream({ read: () => this.#pull() }).on('error', noop);
  }

  /** The whole content, in memory. */
  async bytes(): Promise<Buffer> {
    return await collect(this.#unread());
  }

  /** Writes a new file, and resolves to its size. Rejects if `path` exists. Leaves no file if the upload fails. */
  async save(path: string): Promise<number> {
    const source = this.#unread();
    const file = createWriteStream(path, { flags: 'wx' });
    const created = new Promise<boolean>((resolve) => {
      let opened = false;
      file.once('open', () => (opened = true)).once('close', () => resolve(opened));
    });
    try {
      await pipeline(source, file);
      return file.bytesWritten;
    } catch (error) {
      if (await created) await rm(path, { force: true });
      throw error;
    }
  }

  /** @internal Waits for a reader that has begun. One that comes later gets an error, not a short file. */
  async release(signal: AbortSignal): Promise<void> {
    const { stream } = this;
    // A pipe whose target fails leaves the stream paused, and it would never finish.
    const unlessRead = (): void => {
      const read =
        stream.readableFlowing || stream.listenerCount('data') + stream.listenerCount('readable') > 0;
      if (!read && !stream.readableEnded) stream.destroy(this.#gone());
    };
    if (stream.readableFlowing !== null) {
      stream.on(UNPIPED, unlessRead);
      unlessRead();
      await finished(stream, { signal }).catch(noop);
    }
    if (!stream.destroyed && !stream.readableEnded)
      stream.destroy(signal.aborted ? toError(signal.reason) : this.#gone());
  }

  /** @internal Releases the file, and passes over what nobody has read. Rejects if the body failed. */
  async pass(signal: AbortSignal): Promise<void> {
    await this.release(signal);
    await this.#reading;
    while (!(await this.#content.next()).done);
  }

  #pull(): void {
    const reading = (this.#reading = this.#content.next());
    reading.then(
      ({ value }) => this.stream.push(value ?? null),
      (error: unknown) => this.stream.destroy(toError(error)),
    );
  }

  #unread(): Readable {
    if (this.stream.destroyed || this.stream.readableFlowing !== null || this.stream.readableDidRead)
      throw this.#gone();
    return this.stream;
  }

  #gone(): TidewireError {
    const message = `The file ${quote(this.filename)} is gone: read it once, before the loop moves on`;
    return new TidewireError('ERR_BODY_ALREADY_READ', message);
  }
}
