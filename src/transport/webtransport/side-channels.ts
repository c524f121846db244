import type { ReadableStream, WritableStream, WritableStreamDefaultWriter } from 'node:stream/web';

import { noop } from '../../types/checks.js';
import { bufferOf } from '../payload.js';
import { drainInto, type BidirectionalStream, type ProviderSession } from './provider.js';

/** A stream that the client opened. A unidirectional one has no `writable`. */
export interface IncomingStream {
  readonly readable: ReadableStream<Uint8Array>;
  readonly writable?: WritableStream<Uint8Array>;
}

export interface SideListener {
  datagram(data: Buffer): void;
  /** False if nobody wants it. */
  stream(stream: IncomingStream): boolean;
}

/** How many datagrams may wait in each direction, and streams for a listener. More are dropped, or cancelled. */
const MAX_WAITING = 256;

/** A session's datagrams and its streams. They are read from the start, so that no provider's queue grows. */
export class SideChannels {
  /** The client's first bidirectional stream, or nothing if the session ended without one. */
  readonly first: Promise<BidirectionalStream | undefined>;
  readonly #session: ProviderSession;
  #listener: SideListener | undefined;
  readonly #earlyDatagrams: (Buffer | IncomingStream)[] = [];
  readonly #earlyStreams: (Buffer | IncomingStream)[] = [];
  #writer: WritableStreamDefaultWriter<Uint8Array> | undefined;
  #sending = 0;

  constructor(session: ProviderSession) {
    this.#session = session;
    this.first = new Promise((resolve) => {
      let seen = false;
      void drainInto(session.incomingBidirectionalStreams, (stream) => {
        if (seen) this.#take({ readable: stream.readable, writable: stream.writable });
        else resolve(stream);
        seen = true;
      }).then(() => resolve(undefined));
    });
    void drainInto(session.incomingUnidirectionalStreams, (readable) => this.#take({ readable }));
    void drainInto(session.datagrams.readable, (bytes) => this.#take(bufferOf(bytes)));
  }

  listen(listener: SideListener): void {
    this.#listener = listener;
    for (const item of [...this.#earlyStreams.splice(0), ...this.#earlyDatagrams.splice(0)]) this.#take(item);
  }

  sendDatagram(bytes: Buffer): boolean {
    if (this.#sending >= MAX_WAITING) return false;
    const { datagrams } = this.#session;
    this.#writer ??= (
      datagrams.createWritable?.() ?? (datagrams as { writable: WritableStream<Uint8Array> }).writable
    ).getWriter();
    const sent = (): number => this.#sending--;
    this.#sending++;
    this.#writer.write(bytes).then(sent, sent);
    return true;
  }

  #take(item: Buffer | IncomingStream): void {
    const isDatagram = item instanceof Uint8Array;
    const early = isDatagram ? this.#earlyDatagrams : this.#earlyStreams;
    if (!this.#listener && early.length < MAX_WAITING) early.push(item);
    else if (isDatagram) this.#listener?.datagram(item);
    else if (!this.#listener?.stream(item)) {
      item.readable.cancel().catch(noop);
      item.writable?.abort().catch(noop);
    }
  }
}
