import { CLOSE_KINDS, type CloseKind } from './close-reasons.js';

/** Totals since a server was made. Messages are counted as they leave the queue of their turn. */
export interface Traffic {
  messagesReceived: number;
  messagesSent: number;
  /** With framing and heartbeats. A message that is compressed off the event loop counts at its full size. */
  bytesSent: number;
  /** Lost under `slowReader: 'drop'`. */
  messagesDropped: number;
  closes: Record<CloseKind, number>;
}

export function noTraffic(): Traffic {
  const closes = Object.fromEntries(CLOSE_KINDS.map((kind) => [kind, 0])) as Traffic['closes'];
  return { messagesReceived: 0, messagesSent: 0, bytesSent: 0, messagesDropped: 0, closes };
}
