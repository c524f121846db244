// The client's side of the framing, for browsers. It needs only framing.js beside it.
import { frameHeader, FrameReader, join } from './framing.js';

export interface CloseInfo {
  closeCode?: number;
  reason?: string;
}

/** The part of a `WebTransport` that the helper uses. */
export interface ClientSession {
  readonly ready: Promise<unknown>;
  readonly closed: Promise<CloseInfo>;
  close(info?: CloseInfo): void;
  createBidirectionalStream(): Promise<{
    readable: {
      getReader(): { read(): Promise<{ done: boolean; value?: Uint8Array }>; cancel(): Promise<void> };
    };
    writable: { getWriter(): { write(bytes: Uint8Array): Promise<void>; close(): Promise<void> } };
  }>;
}

export interface Messages extends AsyncIterable<string | Uint8Array> {
  /** Resolves when the session has taken the message: await it to go at the network's pace. False if it has closed. */
  send(data: string | Uint8Array): Promise<boolean>;
  /** Closes once the server has had all that was sent. */
  close(code?: number, reason?: string): void;
  /** Never rejects. 1006 means that the session ended with no code, or before all was read. */
  readonly closed: Promise<{ code: number; reason: string }>;
}

/** How many bytes are read ahead of the application. A session that closes drops what is not yet read. */
const READ_AHEAD = 1024 * 1024;

/**
 * Opens the stream that a tidewire server takes messages on.
 *
 * @example
 * const messages = await openMessages(new WebTransport('https://app.example/live'));
 * messages.send('hello');
 * for await (const data of messages) console.log(data);
 */
export async function openMessages(session: ClientSession): Promise<Messages> {
  /** Whether the server's half of the stream was read to its end, while the session was open. */
  let whole: boolean | undefined;
  const closed = session.closed
    .catch((): CloseInfo => ({}))
    .then(({ closeCode, reason = '' }) => {
      whole ??= false;
      return { code: !closeCode || (closeCode === 1000 && !whole) ? 1006 : closeCode, reason };
    });
  await session.ready;
  const stream = await session.createBidirectionalStream();
  const [reader, writer] = [stream.readable.getReader(), stream.writable.getWriter()];
  const [encoder, decoder] = [new TextEncoder(), new TextDecoder('utf-8', { ignoreBOM: true })];
  const frames = new FrameReader(Infinity);
  const chunks: Uint8Array[] = [];
  const waiting: (() => void)[] = [];
  let [held, reading] = [0, true];
  let closing: CloseInfo | undefined;
  const change = (): Promise<void> => new Promise((resolve) => waiting.push(resolve));
  const changed = (): void => waiting.splice(0).forEach((resolve) => resolve());
  const endWrites = (): void => void writer.close().catch(() => undefined);

  async function readAhead(): Promise<void> {
    for (let read = await reader.read(); read.value; read = await reader.read()) {
      chunks.push(read.value);
      held += read.value.length;
      changed();
      while (held > READ_AHEAD && !closing) await change();
    }
    whole ??= true;
    // Closing a session drops what is in flight, so each side first ends the stream and waits for the other to.
    if (closing) session.close(closing);
    else endWrites();
  }

  async function* receive(): AsyncGenerator<string | Uint8Array> {
    for (;;) {
      const frame = frames.next();
      const chunk = frame ? undefined : chunks.shift();
      if (frame) yield frame.binary ? frame.bytes : decoder.decode(frame.bytes);
      else if (chunk) {
        frames.push(chunk);
        held -= chunk.length;
        changed();
      } else if (reading) await change();
      else return;
    }
  }

  const stop = (): void => {
    reading = false;
    changed();
  };
  readAhead().then(stop, stop);
  // Outside browsers, a stream that opens as its session closes may never end by itself.
  closed.then(() => reader.cancel()).catch(() => undefined);

  return {
    closed,
    [Symbol.asyncIterator]: receive,
    send(data) {
      const bytes = typeof data === 'string' ? encoder.encode(data) : data;
      return writer.write(join([frameHeader(bytes.length, bytes === data), bytes])).then(
        () => true,
        () => false,
      );
    },
    close(closeCode = 1000, reason = '') {
      closing = { closeCode, reason };
      endWrites();
      changed();
    },
  };
}
