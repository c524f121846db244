import type { Duplex } from 'node:stream';

import { WebSocket as Original } from 'ws';

import { chosenReason, isSendableCode } from '../transport/close-reasons.js';
import { MAX_CONTROL_PAYLOAD, PING, PONG } from '../transport/websocket/frames.js';
import type { WsLifecycle } from './lifecycle.js';
import { bytesOf, sizeOf, type SendCallback, type SendOptions } from './outgoing.js';

/** The members that differ on a server. `@types/ws` declares some as fields, which a subclass could not override. */
interface Base extends NodeJS.EventEmitter {
  readonly binaryType: string;
  get readyState(): number;
  get bufferedAmount(): number;
  get protocol(): string;
  get extensions(): string;
  get isPaused(): boolean;
  send(data: unknown, options?: SendOptions | SendCallback, callback?: SendCallback): void;
  ping(data?: unknown, mask?: unknown, callback?: SendCallback): void;
  pong(data?: unknown, mask?: unknown, callback?: SendCallback): void;
  close(code?: number, reason?: string | Uint8Array): void;
  terminate(): void;
  pause(): void;
  resume(): void;
}

const READY_STATES = { open: 1, closing: 2, closed: 3 };
const MAX_REASON = 123;

/**
 * The `WebSocket` of `ws`. As a client it is just that. One that a server has accepted keeps its events and
 * `addEventListener`, and sends through tidewire's transport.
 */
export class WebSocket extends (Original as unknown as new (...args: unknown[]) => Base) {
  #lifecycle: WsLifecycle | undefined;
  #protocol = '';
  #extensions = '';

  /** Makes it the server's end of a connection. */
  static serve(
    websocket: WebSocket,
    lifecycle: WsLifecycle,
    socket: Duplex,
    protocol: string,
    extensions: string,
  ): void {
    websocket.#lifecycle = lifecycle;
    websocket.#protocol = protocol;
    websocket.#extensions = extensions;
    // Not public in `ws`, but its own streams and many libraries read it.
    Object.assign(websocket, { _socket: socket });
  }

  override get readyState(): number {
    return this.#lifecycle ? READY_STATES[this.#lifecycle.readyState] : super.readyState;
  }

  override get bufferedAmount(): number {
    return this.#lifecycle?.bufferedAmount ?? super.bufferedAmount;
  }

  override get protocol(): string {
    return this.#lifecycle ? this.#protocol : super.protocol;
  }

  override get extensions(): string {
    return this.#lifecycle ? this.#extensions : super.extensions;
  }

  override get isPaused(): boolean {
    return this.#lifecycle?.isPaused ?? super.isPaused;
  }

  override send(data: unknown, options?: SendOptions | SendCallback, callback?: SendCallback): void {
    if (!this.#lifecycle) super.send(data, options, callback);
    else if (typeof options === 'function') this.#lifecycle.outgoing.message(data, undefined, options);
    else this.#lifecycle.outgoing.message(data, options, callback);
  }

  override ping(data?: unknown, mask?: unknown, callback?: SendCallback): void {
    if (this.#lifecycle) sendControl(this.#lifecycle, PING, data, mask, callback);
    else super.ping(data, mask, callback);
  }

  override pong(data?: unknown, mask?: unknown, callback?: SendCallback): void {
    if (this.#lifecycle) sendControl(this.#lifecycle, PONG, data, mask, callback);
    else super.pong(data, mask, callback);
  }

  override close(code?: number, reason?: string | Uint8Array): void {
    if (!this.#lifecycle) return super.close(code, reason);
    if (this.#lifecycle.readyState !== 'open') return;
    if (code !== undefined && !isSendableCode(code))
      throw new TypeError('First argument must be a valid error code number');
    const text = code === undefined || !reason?.length ? '' : reason;
    if (typeof text !== 'string' && !ArrayBuffer.isView(text))
      throw new TypeError('Second argument must be a string or a Uint8Array');
    if (Buffer.byteLength(text) > MAX_REASON)
      throw new RangeError(`The message must not be greater than ${MAX_REASON} bytes`);
    this.#lifecycle.outgoing.close(chosenReason('server-close', code ?? 1005, bytesOf(text).toString()));
  }

  override terminate(): void {
    if (this.#lifecycle) this.#lifecycle.terminate();
    else super.terminate();
  }

  override pause(): void {
    if (this.#lifecycle) this.#lifecycle.setPaused(true);
    else super.pause();
  }

  override resume(): void {
    if (this.#lifecycle) this.#lifecycle.setPaused(false);
    else super.resume();
  }
}

/** The callback may stand in the place of any argument. A server never masks. */
function sendControl(lifecycle: WsLifecycle, first: number, data: unknown, ...rest: unknown[]): void {
  const callback = [data, ...rest].find((argument) => typeof argument === 'function') as
    SendCallback | undefined;
  const payload = data === callback ? '' : data;
  if (lifecycle.readyState === 'open' && sizeOf(payload) > MAX_CONTROL_PAYLOAD)
    throw new RangeError(`The data size must not be greater than ${MAX_CONTROL_PAYLOAD} bytes`);
  lifecycle.outgoing.control(first, payload, callback);
}
