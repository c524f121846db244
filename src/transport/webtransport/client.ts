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
  /** Closes once the server has had all that was sent. The messages must be read for that to be seen. */
  close(code?: number, reason?: string): void;
  /** Never rejects. 1006 means that the session ended with no code. */
  readonly closed: Promise<{ code: number; reason: string }>;
}

/**
 * Opens the stream that a tidewire server takes messages on.
 *
 * @example
 * const messages = await openMessages(new WebTransport('https://app.example/live'));
 * messages.send('hello');
 * for await (const data of messages) console.log(data);
 */
export async function openMessages(session: ClientSession): Promise<Messages> {
  const closed = session.closed.then(
    ({ closeCode, reason = '' }) => ({ code: closeCode || 1006, reason }),
    () => ({ code: 1006, reason: '' }),
  );
  await session.ready;
  const stream = await session.createBidirectionalStream();
  const [reader, writer] = [stream.readable.getReader(), stream.writable.getWriter()];
  const [encoder, decoder] = [new TextEncoder(), new TextDecoder('utf-8', { ignoreBOM: true })];
  let closing: CloseInfo | undefined;
  const endWrites = (): void => void writer.close().catch(() => undefined);

  // Outside browsers, a stream that opens as its session closes may never end by itself.
  closed.then(() => reader.cancel()).catch(() => undefined);

  async function* receive(): AsyncGenerator<string | Uint8Array> {
    const frames = new FrameReader(Infinity);
    for (;;) {
      const read = await reader.read().catch(() => undefined);
      if (!read) return;
      if (!read.value) break;
      frames.push(read.value);
      for (let frame = frames.next(); frame; frame = frames.next())
        yield frame.binary ? frame.bytes : decoder.decode(frame.bytes);
    }
    // Closing a session drops what is in flight, so each side first ends the stream and waits for the other to.
    if (closing) session.close(closing);
    else endWrites();
  }

  const messages = receive();
  return {
    closed,
    [Symbol.asyncIterator]: () => messages,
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
    },
  };
}
