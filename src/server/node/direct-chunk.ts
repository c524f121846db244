import { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

import { descriptorOf, writeDirectly } from '../../transport/direct-write.js';

/** A larger chunk costs more to copy than the shortcut saves. */
const MAX_SIZE = 32 * 1024;
const write: unknown = Reflect.get(ServerResponse.prototype, 'write');

/** The streams of one broadcast are given the same bytes, which are then framed once. */
let latest: { bytes: Buffer; chunk: Buffer } | undefined;

/**
 * Writes a chunk of an HTTP/1.1 body in one system call, where Node's own way queues four writes and two ticks.
 * Returns whether the socket took it all, or nothing if this way is closed. `written` is called only after false.
 */
export function writeChunk(
  response: ServerResponse,
  bytes: Buffer,
  written: (error?: Error | null) => void,
): boolean | undefined {
  const { socket } = response;
  const open =
    socket && response.chunkedEncoding && response.write === write && response.writableLength === 0;
  const fd = open && bytes.length > 0 && bytes.length <= MAX_SIZE ? descriptorOf(socket) : -1;
  if (fd < 0) return undefined;
  if (latest?.bytes !== bytes) latest = { bytes, chunk: frame(bytes) };
  const { chunk } = latest;
  const taken = writeDirectly(socket as Socket, fd, chunk);
  if (taken === 0) return undefined;
  if (taken < chunk.length) (socket as Socket).write(chunk.subarray(taken), written);
  return taken === chunk.length;
}

function frame(bytes: Buffer): Buffer {
  const head = `${bytes.length.toString(16)}\r\n`;
  const chunk = Buffer.allocUnsafe(head.length + bytes.length + 2);
  chunk.set(bytes, chunk.write(head, 'latin1'));
  chunk.write('\r\n', chunk.length - 2, 'latin1');
  return chunk;
}
