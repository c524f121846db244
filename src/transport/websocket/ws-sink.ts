import type { Socket } from 'node:net';
import { Writable } from 'node:stream';

import { WebSocket } from 'ws';

import { TidewireError } from '../../types/errors.js';
import { chosenReason, closeReason, type CloseReason } from '../close-reasons.js';
import { descriptorOf, writeDirectly } from '../direct-write.js';
import type { ConnectionLimits } from '../limits.js';
import { decodeText } from '../payload.js';
import type { Sink, SinkOwner } from '../sink.js';
import { closeText } from './frames.js';
import { betweenMessages, readShortFrames, type Parser } from './short-frames.js';
import { SizeMeter } from './size-meter.js';

const SINK = Symbol('tidewire sink');
const EMPTY = Buffer.alloc(0);
/** The latest ping that came while a close was flushing. One pong stands for all: RFC 6455, section 5.5.3. */
const latePings = new WeakMap<WsSink, Buffer>();

type OwnedSocket = Socket & { [SINK]: WsSink };
type OwnedParser = Parser & { [SINK]: WsSink };

/**
 * A WebSocket on a Node socket. `ws` parses what comes in; what goes out is written to the socket already
 * framed. `ws` makes the instances, through its `WebSocket` option.
 */
export class WsSink extends WebSocket implements Sink {
  owner!: SinkOwner & { readonly closeReason: CloseReason | undefined; pinged(payload: Buffer): void };
  #socket!: Socket;
  #limits!: ConnectionLimits;
  readonly #meter = new SizeMeter();
  #fd = -1;
  #finishing = false;
  /** Set where writes never complete at once, as under TLS. */
  #onWritten: (() => void) | undefined;
  #socketError: Error | undefined;

  bind(socket: Socket, limits: ConnectionLimits): void {
    this.#socket = socket;
    this.#limits = limits;
    this.#fd = descriptorOf(socket);
    // Node's emitter makes its table again if it ever needs one.
    Reflect.set(this, '_events', undefined);
    if ('encrypted' in socket) this.#onWritten = this.#written.bind(this);
    (socket as OwnedSocket)[SINK] = this;
    socket.on('error', WsSink.#onSocketError);
    const parser = Reflect.get(this, '_receiver') as OwnedParser | undefined;
    if (parser instanceof Writable) {
      parser[SINK] = this;
      parser.write = WsSink.#parse;
    } else socket.on('data', (chunk: Buffer) => this.#scan(chunk));
  }

  put(bytes: Buffer): boolean {
    const socket = this.#socket;
    const taken = writeDirectly(socket, this.#fd, bytes);
    if (taken === bytes.length) return true;
    // The peer has hung up, and `close` is on its way.
    if (!socket.writable) return false;
    if (this.#onWritten) {
      socket.write(bytes, this.#onWritten);
      return false;
    }
    // A callback costs a tick for each write, and nearly all complete at once. So one is added only afterwards.
    socket.write(bytes.subarray(taken));
    if (socket.writableLength === 0) return true;
    socket.write(EMPTY, this.#written.bind(this));
    return false;
  }

  finish({ code, message }: CloseReason): void {
    this.#finishing = true;
    this.#socket.end = endOnce;
    if (latePings.has(this)) this.pong(latePings.get(this));
    if (code === 1005) super.close();
    else super.close(code, closeText(message));
  }

  /** `ws` calls this to answer a close frame or a bad frame. Our close frame must wait for the queue. */
  override close(code?: number, text?: string | Buffer): void {
    if (this.#finishing) super.close();
    // A code with no text is a bad frame, whose `error` event follows.
    else if (code === undefined || text !== undefined) {
      const message = this.#decode(Buffer.from(text ?? ''));
      if (message !== undefined) this.owner.closeWith(chosenReason('client-close', code ?? 1005, message));
    }
  }

  /** Takes the events of `ws` with no table of listeners, which would cost every connection memory. */
  override emit(event: string, first?: unknown, second?: unknown): boolean {
    if (event === 'message') this.#onMessage(first as Buffer, second as boolean);
    else if (event === 'ping') this.#onPing(first as Buffer);
    else if (event === 'error') this.owner.closeWith(this.#reasonFor(first as Error), first as Error);
    else if (event === 'close') this.#onClose(first as number, second as Buffer);
    return true;
  }

  take(chunk: Buffer, start: number, end: number, binary: boolean): void {
    const text = binary ? undefined : chunk.toString(undefined, start, end);
    if (text === undefined || text.includes('\uFFFD')) this.#onMessage(chunk.subarray(start, end), binary);
    else this.owner.received(text);
  }

  #onMessage(bytes: Buffer, binary: boolean): void {
    const data = binary ? bytes : this.#decode(bytes);
    if (data !== undefined) this.owner.received(data);
  }

  #onPing(payload: Buffer): void {
    const reason = this.owner.closeReason;
    if (!reason) this.owner.pinged(payload);
    // Not queued, or pings could keep the queue from ever running empty. A failed connection hears nothing.
    else if (reason.kind !== 'invalid-payload') latePings.set(this, payload);
  }

  #decode(bytes: Buffer): string | undefined {
    const text = decodeText(bytes);
    if (text !== undefined) return text;
    const error = new TidewireError('ERR_INVALID_DATA', 'The text of a frame is not valid UTF-8');
    this.owner.closeWith(closeReason('invalid-payload', error.message), error);
    return undefined;
  }

  #written(error?: Error | null): void {
    if (!error) this.owner.written();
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
    return closeReason(code.startsWith('Z_') ? 'invalid-payload' : 'protocol-error', message);
  }

  #scan(chunk: Buffer): void {
    this.owner.heard();
    this.#meter.scan(chunk, this.#limits.maxMessageSize);
  }

  /** Stands before the parser's own `write`. */
  static #parse(this: OwnedParser, chunk: Buffer): boolean {
    const sink = this[SINK];
    const at = betweenMessages(this) ? readShortFrames(chunk, sink.#limits.maxMessageSize, sink) : 0;
    if (at === chunk.length) {
      sink.owner.heard();
      return true;
    }
    const rest = at === 0 ? chunk : chunk.subarray(at);
    sink.#scan(rest);
    return Writable.prototype.write.call(this, rest, 'binary');
  }

  static #onSocketError(this: OwnedSocket, error: Error): void {
    this[SINK].#socketError ??= error;
  }
}

/** `ws` ends a socket twice in a closing handshake, and for the second Node makes an error that nobody sees. */
function endOnce(this: Socket): Socket {
  return this.writableEnded ? this : (Object.getPrototypeOf(this) as { end(): Socket }).end.call(this);
}
