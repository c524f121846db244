import { closeReason, type CloseReason } from '../close-reasons.js';
import type { Sink, SinkOwner } from '../sink.js';

/** The body of an HTTP answer whose head is out. */
export interface ResponseStream {
  watch(watcher: { written(): void; ended(complete: boolean): void }): void;
  write(bytes: Buffer): boolean;
  end(last?: Buffer): void;
  abort(): void;
}

/** The sink of SSE and NDJSON, on any back end. */
export class StreamSink implements Sink {
  owner!: SinkOwner;
  readonly #response: ResponseStream;
  readonly #farewell: ((reason: CloseReason) => Buffer | undefined) | undefined;

  constructor(response: ResponseStream, farewell?: (reason: CloseReason) => Buffer | undefined) {
    this.#response = response;
    this.#farewell = farewell;
    response.watch(this);
  }

  put(bytes: Buffer): boolean {
    return this.#response.write(bytes);
  }

  finish(reason: CloseReason): void {
    this.#response.end(this.#farewell?.(reason));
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
    this.owner.written();
  }

  /** A client closes a stream by dropping it, so that cannot be told from a lost connection. */
  ended(): void {
    this.owner.ended(closeReason('client-close'));
  }
}
