import { closeReason, type CloseReason } from '../close-reasons.js';
import type { Sink, SinkOwner } from '../sink.js';
import type { BatchWriter, WriteBatch } from '../write-batch.js';

/** The body of an HTTP answer whose head is out. */
export interface ResponseStream {
  watch(watcher: { written(): void; ended(complete: boolean): void }): void;
  write(bytes: Buffer): boolean;
  stage?(batch: WriteBatch, writer: BatchWriter, bytes: Buffer): boolean;
  writeRest?(bytes: Buffer): boolean;
  end(last?: Buffer): void;
  abort(): void;
}

/** What a stream's last bytes tell, unless it is a bare 1000. */
export type CloseNotice = Omit<CloseReason, 'kind'>;

/** The sink of SSE and NDJSON, on any back end. */
export class StreamSink implements Sink {
  owner!: SinkOwner;
  readonly #response: ResponseStream;
  readonly #farewell: (notice: CloseNotice) => Buffer;

  constructor(response: ResponseStream, farewell: (notice: CloseNotice) => Buffer) {
    this.#response = response;
    this.#farewell = farewell;
    response.watch(this);
  }

  put(bytes: Buffer): boolean {
    return this.#response.write(bytes);
  }

  stage(batch: WriteBatch, writer: BatchWriter, bytes: Buffer | string): boolean {
    return typeof bytes !== 'string' && this.#response.stage?.(batch, writer, bytes) === true;
  }

  putRest(bytes: Buffer): boolean {
    return this.#response.writeRest?.(bytes) === true;
  }

  finish({ code, message, reconnect }: CloseReason): void {
    this.#response.end(
      code === 1000 && message === '' ? undefined : this.#farewell({ code, message, reconnect }),
    );
  }

  terminate(): void {
    this.#response.abort();
  }

  pause(): void {
    // Nothing comes in.
  }

  resume(): void {
    // Nothing comes in.
  }

  written(): void {
    this.owner.onWritten();
  }

  /** A client closes a stream by dropping it, so that cannot be told from a lost connection. */
  ended(): void {
    this.owner.onClosed(closeReason('client-close'));
  }
}
