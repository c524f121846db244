import type { Connection } from '../../transport/connection.js';

/** How middleware follows an answer that may be written before `next` resolves. No connection keeps one alive. */
export interface Observer {
  /** The last moment at which headers can be set. Not called for WebTransport, nor for an answer on `ctx.raw`. */
  head?(): void;
  /** Called once: the answer is out, was cut short with `error`, or belongs to a connection from now on. */
  over?(error: Error | undefined): void;
  /** After `over`, and before the connection's `open` handler. */
  connected?(connection: Connection<unknown, unknown>): void;
  /** The request is the handshake of an Engine.IO session that polls, and ends as any other does. */
  polling?(channel: Connection<unknown, unknown>): void;
}
