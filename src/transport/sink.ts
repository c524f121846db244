import type { CloseReason } from './close-reasons.js';
import type { ConnectionLimits } from './limits.js';

/** One socket, as a connection sees it. A sink only writes and closes; all queueing is the outbox's. */
export interface Sink {
  /** Set once, before the sink is used or reports anything. */
  owner: SinkOwner;
  /**
   * Writes bytes that nobody will change. True if the socket took them all. Otherwise the sink calls
   * `owner.written()` once it has, and is given nothing until then.
   */
  put(bytes: Buffer): boolean;
  /** Closes in the wire's orderly way. Called once, after the last write. */
  finish(reason: CloseReason): void;
  terminate(): void;
  pause(): void;
  resume(): void;
}

/** What a sink reports to. None of these throws. */
export interface SinkOwner {
  written(): void;
  /** Some bytes came in. */
  heard(): void;
  received(data: string | Buffer): void;
  /** The peer asked to close, or did something for which it must be closed. */
  closeWith(reason: CloseReason, error?: Error): void;
  /** The socket is gone. `reason` counts only if no close was under way. */
  ended(reason: CloseReason, error?: Error): void;
}

/** What the server adds to the 101 answer. */
export interface UpgradeTerms {
  /** The same object for all upgrades of one server or engine. */
  settings: { readonly limits: ConnectionLimits; readonly deflate: boolean };
  protocol: string;
  /** Names and values in turn. */
  headers: readonly string[];
}

export interface Upgraded {
  sink: Sink;
  /** The bits of the window that our messages may be compressed with, `native` if the sink compresses, or nothing. */
  deflate: number | 'native' | undefined;
}
