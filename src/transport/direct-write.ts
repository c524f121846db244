import { writeSync } from 'node:fs';
import { Socket } from 'node:net';

// Node's own write makes the same one system call, after building a request object that adds a quarter to its
// cost. The descriptor is not public API, so this is only ever a shortcut, and the ordinary write stands behind it.

/** Bun and Deno keep queues of their own below `node:net`. */
export const ON_NODE = !('bun' in process.versions || 'deno' in process.versions);

const write: unknown = Reflect.get(Socket.prototype, 'write');

type Handled = Socket & { _handle?: { fd?: number } | null };

/** The descriptor of a plain socket with nothing waiting, or -1: for TLS, and on Windows. */
export function descriptorOf(socket: Socket): number {
  if (!ON_NODE || socket.constructor !== Socket || socket.writableLength > 0) return -1;
  return (socket as Handled)._handle?.fd ?? -1;
}

/**
 * Whether `fd` is still the socket's, and nobody has wrapped its `write`. Nothing of an earlier write may be waiting.
 * Bytes that go to the descriptor do not count in `socket.bytesWritten`.
 */
export function beginDirectWrite(socket: Socket, fd: number): boolean {
  // Node drops the handle as it closes the descriptor, whose number may then belong to another file.
  if (fd < 0 || !(socket as Handled)._handle || socket.write !== write) return false;
  // A write restarts the inactivity timer that a shared server may have set.
  if (socket.timeout) socket.setTimeout(socket.timeout);
  return true;
}

/** Returns how many bytes the socket took. It is 0 on any error, which the caller's ordinary write then meets. */
export function writeDirectly(socket: Socket, fd: number, bytes: Buffer): number {
  try {
    return beginDirectWrite(socket, fd) ? writeSync(fd, bytes, 0, bytes.length) : 0;
  } catch {
    return 0;
  }
}
