import { Socket } from 'node:net';

import { ON_NODE } from './direct-write.js';

// Node allocates a buffer for each read, unless a socket was made with `onread`. A server's sockets cannot be, so this
// sets what that option sets. Those members are not public API: without them, `data` events do the same.

/** Larger than a read of Node's, so that more messages arrive whole. */
export const readBuffer: Buffer = Buffer.allocUnsafeSlow(256 * 1024);

const members = Object.getOwnPropertySymbols(new Socket());
const [BUFFER, CALLBACK] = ['kBuffer', 'kBufferCb'].map((name) =>
  members.find(({ description }) => description === name),
);

type Handled = Socket &
  Record<symbol, unknown> & { _handle?: { useUserBuffer?(buffer: Buffer): void } | null };

/** `onRead` gets the socket as `this`, and bytes that the next read of any socket overwrites. False if it cannot be. */
export function readIntoSharedBuffer(
  socket: Socket,
  onRead: (length: number, bytes: Buffer) => void,
): boolean {
  const own = socket as Handled;
  // Under TLS, a write to one socket can make it read, while a handler is still using another's bytes.
  const plain = ON_NODE && socket.constructor === Socket && socket.listenerCount('data') === 0;
  if (!plain || !BUFFER || !CALLBACK || !own._handle?.useUserBuffer) return false;
  own[BUFFER] = readBuffer;
  own[CALLBACK] = onRead;
  own._handle.useUserBuffer(readBuffer);
  return true;
}
