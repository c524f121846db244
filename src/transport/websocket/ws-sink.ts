import type { Socket } from 'node:net';

import { WebSocket, type RawData } from 'ws';

import { chosenReason, closeReason, type CloseReason } from '../close-reasons.js';
import type { ConnectionLimits } from '../limits.js';
import type { Sink, SinkOwner } from '../sink.js';
import { closeText } from './frames.js';
import { SizeMeter } from './size-meter.js';

const SINK = Symbol('tidewire sink');
const EMPTY = Buffer.alloc(0);

type OwnedSocket = Socket & { [SINK]: WsSink };

/**
 * A WebSocket on a Node socket. `ws` parses what comes in; what goes out is written to the socket already
 * framed. `ws` makes the instances, through its `WebSocket` option.
 */
export class WsSink extends WebSocket implements Sink {
  owner!: SinkOwner & { pinged(payload: Buffer): void };
  #socket!: Socket;
  #limits!: ConnectionLimits;
  readonly #meter = new SizeMeter();
  #finishing = false;
  /** Set where writes never complete at once, as under TLS. */
  #onWritten: (() => void) | undefined;
  #socketError: Error | undefined;

  /** The emitters supply each listener's `this`, so a connection holds no closure. */
  bind(socket: Socket, limits: ConnectionLimits): void {
    this.#socket = socket;
    this.#limits = limits;
    if ('encrypted' in socket) this.#onWritten = this.#written.bind(this);
    (socket as OwnedSocket)[SINK] = this;
    socket.on('data', WsSink.#onData).on('error', WsSink.#onSocketError);
    this.on('message', this.#onMessage)
      .on('ping', this.#onPing)
      .on('error', this.#onError)
      .on('close', this.#onClose);
  }

  put(bytes: Buffer): boolean {
    const socket = this.#socket;
    // The peer has hung up, and `close` is on its way.
    if (!socket.writable) return false;
    if (this.#onWritten) {
      socket.write(bytes, this.#onWritten);
      return false;
    }
    // A callback costs a tick for each write, and nearly all complete at once. So one is added only afterwards.
    socket.write(bytes);
    if (socket.writableLength === 0) return true;
    socket.write(EMPTY, this.#written.bind(this));
    return false;
  }

  finish({ code, message }: CloseReason): void {
    this.#finishing = true;
    if (code === 1005) super.close();
    else super.close(code, closeText(message));
  }

  /** `ws` calls this to answer a close frame or a bad frame. Our close frame must wait for the queue. */
  override close(code?: number, text?: string | Buffer): void {
    if (this.#finishing) super.close();
    // A code with no text is a bad frame, whose `error` event follows.
    else if (code === undefined || text !== undefined) {
      this.owner.closeWith(chosenReason('client-close', code ?? 1005, text?.toString() ?? ''));
    }
  }

  #written(error?: Error | null): void {
    if (!error) this.owner.written();
  }

  #onMessage(data: RawData, binary: boolean): void {
    this.owner.received(binary ? (data as Buffer) : (data as Buffer).toString());
  }

  #onPing(payload: Buffer): void {
    this.owner.pinged(payload);
  }

  #onError(error: NodeJS.ErrnoException): void {
    this.owner.closeWith(this.#reasonFor(error), error);
  }

  #onClose(code: number, text: Buffer): void {
    const reason =
      code === 1006
        ? closeReason('connection-lost', this.#socketError?.message)
        : chosenReason('client-close', code, text.toString());
    this.owner.ended(reason, this.#socketError);
  }

  #reasonFor({ code = '', message }: NodeJS.ErrnoException): CloseReason {
    const { maxMessageSize, maxFragments } = this.#limits;
    if (code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH' || code === 'WS_ERR_UNSUPPORTED_DATA_PAYLOAD_LENGTH') {
      const { declared } = this.#meter;
      const size = declared > maxMessageSize ? `${declared} bytes` : 'the inflated message';
      return closeReason('message-too-large', `${size}, over maxMessageSize of ${maxMessageSize}`);
    }
    if (code === 'WS_ERR_TOO_MANY_BUFFERED_PARTS') {
      return closeReason('too-many-fragments', `${message}; maxFragments is ${maxFragments}`);
    }
    const undecodable = code === 'WS_ERR_INVALID_UTF8' || code.startsWith('Z_');
    return closeReason(undecodable ? 'invalid-payload' : 'protocol-error', message);
  }

  static #onData(this: OwnedSocket, chunk: Buffer): void {
    const sink = this[SINK];
    sink.owner.heard();
    sink.#meter.scan(chunk, sink.#limits.maxMessageSize);
  }

  static #onSocketError(this: OwnedSocket, error: Error): void {
    this[SINK].#socketError ??= error;
  }
}
