import { randomBytes } from 'node:crypto';

import { guard } from '../types/checks.js';
import { isRequestError, TidewireError, toError } from '../types/errors.js';
import { GuardedEmitter } from '../types/guarded-emitter.js';
import { nextTurn, withoutContext } from '../types/scheduling.js';
import { inLaterTurn } from '../types/turn-budget.js';
import { endBurst, type Burst } from './burst.js';
import { chosenReason, closeReason, isSendableCode, turnsAway, type CloseReason } from './close-reasons.js';
import type { Host } from './host.js';
import { WRITE_SIZE } from './limits.js';
import type { Frame, Message, Wire } from './message.js';
import type { Monitor } from './monitor.js';
import { Outbox } from './outbox.js';
import { requireView, type Payload } from './payload.js';
import type { Sink } from './sink.js';
import type { IncomingStream } from './webtransport/side-channels.js';

export type TransportName = 'websocket' | 'webtransport' | 'sse' | 'ndjson' | 'polling';
/** The values of a route's `{names}`, when the pattern is not known. */
export type AnyParams = Readonly<Record<string, string | undefined>>;
/** What middleware leaves for handlers, when no type is given. */
export type AnyState = Record<string, unknown>;

export interface ConnectionEvents {
  message: [data: string | Buffer];
  /** The queue ran empty after `send` had returned false. */
  drain: [];
  close: [reason: CloseReason];
  error: [error: Error];
  /** Only on WebTransport, as is `stream`. */
  datagram: [data: Buffer];
  stream: [stream: IncomingStream];
}

/** The callbacks of a route's connections. One that throws or rejects closes its connection with 1011. */
export interface ConnectionHandlers<Conn> {
  /** `data` is a string for text and a Buffer for binary. */
  message?: (conn: Conn, data: string | Buffer) => unknown;
  /** The queue ran empty after `send` had returned false. */
  drain?: (conn: Conn) => unknown;
  /** Called once, last. */
  close?: (conn: Conn, reason: CloseReason) => unknown;
  /** Takes this connection's errors in place of the server's `error` event. */
  error?: (conn: Conn, error: Error) => unknown;
}

/** @internal */
export interface ConnectionInit {
  host: Host;
  sink: Sink;
  wire: Wire;
  params: unknown;
  state: unknown;
  remoteAddress: string;
  handlers: ConnectionHandlers<never> | undefined;
}

/**
 * A client, on any transport. Messages leave in order, in one write for each turn of the event loop.
 * It needs no `error` listener.
 */
export abstract class Connection<
  Params = AnyParams,
  State = AnyState,
> extends GuardedEmitter<ConnectionEvents> {
  /** The values of the route's `{names}`. */
  readonly params: Params;
  /** The client's address, taken from a trusted proxy's headers if there is one. */
  readonly remoteAddress: string;
  /** @internal */
  due = 0;
  /** @internal */
  readonly host: Host;
  /** @internal */
  protected readonly outbox: Outbox;
  readonly #sink: Sink;
  readonly #wire: Wire;
  readonly #handlers: ConnectionHandlers<unknown> | undefined;
  #state: State | undefined;
  #id: string | undefined;
  #phase: 'open' | 'flushing' | 'finishing' | 'closed' = 'open';
  #reason: CloseReason | undefined;
  #dropped = 0;
  #drainWaiters: ((open: boolean) => void)[] | undefined;
  /** While paused: the messages of the read that was already under way. */
  #inbox: (string | Buffer)[] | undefined;
  #monitors: Monitor[] | undefined;

  /** @internal */
  constructor(init: ConnectionInit) {
    super();
    this.params = init.params as Params;
    this.remoteAddress = init.remoteAddress;
    this.host = init.host;
    this.outbox = new Outbox(this, init.sink, init.host);
    this.#sink = init.sink;
    this.#wire = init.wire;
    this.#handlers = init.handlers as ConnectionHandlers<unknown> | undefined;
    this.#state = init.state as State | undefined;
    init.sink.owner = this;
    init.host.connections.add(this);
    // Clients that arrive together, as after a restart, are not all pinged together.
    init.host.wheel.set(this, init.host.limits.heartbeatInterval * (0.5 + Math.random() / 2));
  }

  abstract get transport(): TransportName;

  /** A random, unguessable name. */
  get id(): string {
    return (this.#id ??= randomBytes(15).toString('base64url'));
  }

  /** The object that middleware filled as `ctx.state`. */
  get state(): State {
    return (this.#state ??= {} as State);
  }

  get readyState(): 'open' | 'closing' | 'closed' {
    return this.#phase === 'open' || this.#phase === 'closed' ? this.#phase : 'closing';
  }

  /** Set as soon as a close begins. */
  get closeReason(): CloseReason | undefined {
    return this.#reason;
  }

  /** The bytes that were sent and that the operating system has not yet taken. */
  get bufferedAmount(): number {
    return this.outbox.size;
  }

  /** How many messages were lost under `slowReader: 'drop'`. */
  get dropped(): number {
    return this.#dropped;
  }

  get isPaused(): boolean {
    return this.#inbox !== undefined;
  }

  /**
   * Queues a message. Bytes are copied, so the buffer may be reused at once.
   *
   * @returns False above the high-water mark: wait for {@link drained}. Also false, with nothing sent,
   *   once the connection is closing.
   */
  send(data: Payload): boolean {
    const view = typeof data === 'string' ? data : requireView(data);
    return this.#phase === 'open' && this.deliver(this.outbox.messageFor(view), false);
  }

  /** Resolves to true when the queue is empty, or to false if the connection closes. Never rejects. */
  drained(): Promise<boolean> {
    // A real turn, so that a send loop that ignores the result cannot starve the event loop.
    if (this.#phase === 'closed') return nextTurn().then(() => false);
    if (this.#phase === 'open' && this.outbox.size === 0) return Promise.resolve(true);
    this.outbox.watch();
    return new Promise((resolve) => (this.#drainWaiters ??= []).push(resolve));
  }

  /**
   * Sends what is queued, then closes. A second call does nothing.
   *
   * @param reason Cut to 123 bytes on a WebSocket.
   */
  close(code = 1000, reason = ''): void {
    if (!isSendableCode(code) || typeof reason !== 'string') {
      const expected = 'a code of 1000-1003, 1007-1014 or 3000-4999 and a text';
      throw new TidewireError(
        'ERR_INVALID_ARGUMENT',
        `close takes ${expected}, not ${code} and ${typeof reason}`,
      );
    }
    this.closeWith(chosenReason('server-close', code, reason));
  }

  /** Cuts the connection off at once. What is queued is lost. */
  terminate(): void {
    this.stalled(closeReason('terminated'));
  }

  /** Stops incoming messages; the client is held back by TCP. A paused connection has no heartbeat deadline. */
  pause(): void {
    if (this.#inbox || this.#phase !== 'open') return;
    this.#inbox = [];
    this.#sink.pause();
    this.#tellPaused(true);
  }

  resume(): void {
    const inbox = this.#inbox;
    if (!inbox) return;
    this.#inbox = undefined;
    withoutContext(() => {
      this.#tellPaused(false);
      this.#sink.resume();
      // A handler may pause again; the rest then goes to the new inbox.
      for (const data of inbox) this.received(data);
    });
  }

  /** @internal A monitor that comes after the close is told of that at once. */
  addMonitor(monitor: Monitor): void {
    if (this.#phase === 'closed') monitor.closed?.();
    // Of the exact length, which `push` would not leave.
    else this.#monitors = (this.#monitors ?? []).concat(monitor);
  }

  /** @internal Ask once for each message or datagram. False if it is to be dropped, as the connection now closes. */
  admits(): boolean {
    if (!this.#monitors) return true;
    for (const monitor of this.#monitors) {
      const reason = monitor.refusal?.();
      if (!reason) continue;
      this.closeWith(reason);
      return false;
    }
    return true;
  }

  /** @internal Queues a message that may be on its way to others too. */
  deliver(message: Message, vital: boolean): boolean {
    return this.#phase === 'open' && this.outbox.push(message.frameFor(this.#wire), vital);
  }

  /** @internal */
  deliverBurst(burst: Burst): void {
    if (this.#phase === 'open') this.outbox.pushBurst(burst, this.#wire);
  }

  /** @internal */
  closeWith(reason: CloseReason, error?: Error): void {
    if (this.#phase !== 'open') return;
    this.#stopSending(reason);
    if (error) this.#report(error, true);
    withoutContext(() => this.flushAndClose(error));
  }

  /** @internal */
  fault(error: Error, inErrorListener = false): void {
    // The same request would fail again, so the client is not asked to reconnect.
    if (isRequestError(error) && !inErrorListener && this.#phase === 'open')
      return this.closeWith(closeReason('invalid-payload', error.message), error);
    if (inErrorListener) this.host.report(error, this, false);
    else this.#report(error, false);
    this.closeWith(closeReason('handler-error'));
  }

  /** @internal */
  received(data: string | Buffer): void {
    if (this.#inbox) return void this.#inbox.push(data);
    if ((this.#reason && turnsAway(this.#reason)) || !this.admits()) return;
    this.host.traffic.messagesReceived++;
    try {
      this.observe(this.#handlers?.message?.(this, data));
    } catch (error) {
      this.fault(toError(error));
    }
    if (this.observed) this.emit('message', data);
  }

  /** @internal */
  heard(): void {
    // Only transports with a heartbeat deadline care.
  }

  /** @internal */
  written(): void {
    this.outbox.written();
  }

  /** @internal */
  emptied(): void {
    if (this.#phase === 'flushing') {
      this.#phase = 'finishing';
      const { closeTimeout, writeTimeout } = this.host.limits;
      // The operating system can hold megabytes that the peer must read before it sees the close.
      const patient = this.outbox.recentBytes > WRITE_SIZE;
      if (this.due === 0)
        this.host.wheel.set(this, patient ? Math.max(closeTimeout, writeTimeout) : closeTimeout);
      this.#sink.finish(this.#reason as CloseReason);
    } else if (this.#phase === 'open') {
      this.#wake(true);
      withoutContext(() => {
        this.attempt(() => this.#handlers?.drain?.(this));
        this.emit('drain');
      });
    }
  }

  /** @internal */
  lost(): void {
    this.#dropped++;
    this.host.traffic.messagesDropped++;
  }

  /** @internal */
  overflowed(reason: CloseReason): void {
    if (this.#phase !== 'open') return this.stalled(reason);
    this.#stopSending(reason);
    // A slow reader gets no time to flush beyond that for the close itself.
    this.host.wheel.set(this, this.host.limits.closeTimeout);
    // This is inside a `send`, which must not run the application's listeners.
    inLaterTurn(() => this.flushAndClose(undefined));
  }

  /** @internal Cuts the connection off. */
  stalled(reason: CloseReason): void {
    if (this.#phase === 'closed') return;
    this.#settleReason(reason);
    this.#phase = 'finishing';
    this.outbox.destroy();
    withoutContext(() => this.#sink.terminate());
  }

  /** @internal */
  ended(reason: CloseReason, error?: Error): void {
    if (this.#phase === 'closed') return;
    const unexpected = this.#phase === 'open';
    const final = this.#settleReason(reason);
    this.#phase = 'closed';
    this.tally(final);
    this.outbox.destroy();
    this.host.wheel.clear(this);
    this.resume();
    if (this.#monitors) for (const monitor of this.#monitors) monitor.closed?.();
    if (error && unexpected) this.#report(error, true);
    this.#wake(false);
    this.attempt(() => this.#handlers?.close?.(this, final));
    this.emit('close', final);
    this.host.release(this);
  }

  /** @internal */
  ring(): void {
    if (this.#phase !== 'open') return this.terminate();
    this.outbox.recentBytes = 0;
    this.beat();
  }

  /** @internal Runs a callback of the application's. */
  attempt(callback: () => unknown): void {
    guard(callback, (error) => this.fault(error));
  }

  /** @internal The second half of a close, which may run listeners. `error` is its cause. */
  protected flushAndClose(_error: Error | undefined): void {
    // The peer's half of the close must be read.
    this.resume();
    this.outbox.watch();
    if (this.outbox.size === 0) this.emptied();
    else this.outbox.flush();
  }

  /** @internal Counts the close. */
  protected tally({ kind }: CloseReason): void {
    this.host.traffic.closes[kind]++;
  }

  /** @internal Called when the heartbeat is due. Sets the next one, or cuts the connection off. */
  protected abstract beat(): void;

  /** @internal Queues bytes of the wire's own, in order with the messages. */
  protected control(frame: Frame, vital = true): boolean {
    return this.#phase === 'open' && this.outbox.push(frame, vital);
  }

  /** @internal The heartbeat of a stream that cannot answer: bytes that keep proxies from closing it. */
  protected keepAlive(frame: Frame): void {
    this.host.wheel.set(this, this.host.limits.heartbeatInterval);
    if (this.outbox.size === 0) this.control(frame);
  }

  #stopSending(reason: CloseReason): void {
    endBurst();
    this.#phase = 'flushing';
    this.#reason = reason;
    // Until the queue is out, the outbox's deadline applies.
    this.host.wheel.clear(this);
  }

  /** The first reason stands, except that a `close()` whose queue never got out must not pass for clean. */
  #settleReason(reason: CloseReason): CloseReason {
    if (this.#phase === 'flushing' && this.#reason?.kind === 'server-close') this.#reason = reason;
    // A WebTransport client gives its code only after it has ended its stream.
    if (this.#reason?.kind === 'client-close' && reason.kind === 'client-close') this.#reason = reason;
    return (this.#reason ??= reason);
  }

  #tellPaused(paused: boolean): void {
    if (this.#monitors) for (const monitor of this.#monitors) monitor.paused?.(paused);
  }

  #wake(open: boolean): void {
    const waiters = this.#drainWaiters;
    this.#drainWaiters = undefined;
    if (waiters) for (const resolve of waiters) resolve(open);
  }

  /** Hands an error to exactly one hook: the route's, the connection's listeners, or the server's. */
  #report(error: Error, byPeer: boolean): void {
    const handlers = this.#handlers;
    if (handlers?.error) {
      guard(
        () => handlers.error?.(this, error),
        (thrown) => this.host.report(thrown, this, false),
      );
    } else if (!this.emit('error', error)) {
      this.host.report(error, this, byPeer);
    }
  }
}
