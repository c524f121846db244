import type { CloseReason } from './close-reasons.js';

/** How middleware follows a connection. Unlike a listener, the application cannot remove it. */
export interface Monitor {
  /** Before a message or a datagram reaches a handler. A reason keeps it from that, and closes the connection. */
  refusal?(): CloseReason | undefined;
  /** The connection was paused, or resumed. */
  paused?(paused: boolean): void;
  /** Called once, before the `close` handler. Must not throw. */
  closed?(): void;
}
