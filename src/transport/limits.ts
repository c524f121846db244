/** The limits of each connection. Sizes are in bytes and times in milliseconds. */
export interface ConnectionLimits {
  /** The largest incoming message, after inflation. A larger one closes the connection with 1009. */
  maxMessageSize: number;
  /** The most frames in one incoming message. More close the connection with 1008. */
  maxFragments: number;
  /** With more than this queued, `send` returns false. The message is still sent. */
  highWaterMark: number;
  /** How far a reader may fall behind, its largest burst aside. Past that, the `slowReader` option applies. */
  maxBufferedAmount: number;
  /** The most that may be sent to a connection in one turn of the event loop. Past that, `slowReader` applies. */
  maxBurstSize: number;
  /** A reader that a burst took past `maxBufferedAmount` is a slow reader if it reads nothing for this long. */
  burstTimeout: number;
  /** A peer that reads nothing of what is waiting for this long is cut off. */
  writeTimeout: number;
  /** How often a silent WebSocket is pinged, and a stream is sent a keep-alive. */
  heartbeatInterval: number;
  /** A WebSocket that sends nothing for this long after a ping is cut off. */
  heartbeatTimeout: number;
  /** A peer that does not complete a close in this time is cut off. After much data it has `writeTimeout`. */
  closeTimeout: number;
}

const MiB = 1024 * 1024;

export const CONNECTION_LIMITS: Readonly<ConnectionLimits> = {
  maxMessageSize: 16 * MiB,
  maxFragments: 16_384,
  highWaterMark: 64 * 1024,
  maxBufferedAmount: 8 * MiB,
  maxBurstSize: 64 * MiB,
  burstTimeout: 15_000,
  writeTimeout: 30_000,
  heartbeatInterval: 25_000,
  heartbeatTimeout: 20_000,
  closeTimeout: 5_000,
};

/** The most bytes handed to a socket at once. A socket reports only whole writes, and progress must show. */
export const WRITE_SIZE = 256 * 1024;
