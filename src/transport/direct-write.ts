import { writeSync } from 'node:fs';
import { Socket } from 'node:net';

const write: unknown = Reflect.get(Socket.prototype, 'write');

/**
 * Writes to an idle TCP socket with one system call, and returns how many bytes it took. Node's own path makes
 * the same call, after building a request object that adds a quarter to its cost.
 *
 * The descriptor is not public API, so this is only ever a shortcut: it returns 0 for TLS, on Windows, for a
 * socket whose `write` was wrapped, and on any error, which the caller's ordinary write then meets and reports.
 * These bytes do not count in `socket.bytesWritten`.
 */
export function writeDirectly(socket: Socket, bytes: Buffer): number {
  if (socket.constructor !== Socket || socket.write !== write || socket.writableLength > 0) return 0;
  // Read each time: after a close, the same number may belong to another file.
  const fd = (socket as { _handle?: { fd?: number } | null })._handle?.fd;
  if (fd === undefined || fd < 0) return 0;
  try {
    return writeSync(fd, bytes, 0, bytes.length);
  } catch {
    return 0;
  }
}
