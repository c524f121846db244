import { writeSync } from 'node:fs';
import { Socket } from 'node:net';

// Node's own write makes the same one system call, after building a request object that adds a quarter to its
// cost. The descriptor is not public API, so this is only ever a shortcut, and the ordinary write stands behind it.

const write: unknown = Reflect.get(Socket.prototype, 'write');

type Handled = Socket & { _handle?: { fd?: number } | null };

/** The descriptor of a plain TCP socket with nothing waiting, or -1: for TLS, and on Windows. */
export function descriptorOf(socket: Socket): number {
  if (socket.constructor !== Socket || socket.writableLength > 0) return -1;
  return (socket as Handled)._handle?.fd ?? -1;
}

/**
 * Returns how many bytes the socket took. Nothing of an earlier write may be waiting. It is 0 if `write` was
 * wrapped, and on any error, which the caller's ordinary write then meets and reports. These bytes do not count
 * in `socket.bytesWritten`.
 */
export function writeDirectly(socket: Socket, fd: number, bytes: Buffer): number {
  // Node drops the handle as it closes the descriptor, whose number may then belong to another file.
  if (fd < 0 || !(socket as Handled)._handle || socket.write !== write) return 0;
  try {
    const taken = writeSync(fd, bytes, 0, bytes.length);
    // A write restarts the inactivity timer that a shared server may have set.
    if (socket.timeout) socket.setTimeout(socket.timeout);
    return taken;
  } catch {
    return 0;
  }
}
