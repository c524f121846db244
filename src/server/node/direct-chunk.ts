import { ServerResponse } from 'node:http';

import { descriptorOf } from '../../transport/direct-write.js';

// Node's own way to write a chunk of an HTTP/1.1 body queues four writes and two ticks. This makes it one write.

/** A larger chunk costs more to copy than the shortcut saves. */
const MAX_SIZE = 32 * 1024;
const write: unknown = Reflect.get(ServerResponse.prototype, 'write');

/** The streams of one broadcast are given the same bytes, which are then framed once. */
let latest: { bytes: Buffer; chunk: Buffer } | undefined;

/** The descriptor that the bytes can be written to as a chunk, or -1 if they must go through the response. */
export function chunkDescriptor(response: ServerResponse, bytes: Buffer): number {
  const { socket } = response;
  const open =
    socket && response.chunkedEncoding && response.write === write && response.writableLength === 0;
  return open && bytes.length > 0 && bytes.length <= MAX_SIZE ? descriptorOf(socket) : -1;
}

export function chunkOf(bytes: Buffer): Buffer {
  if (latest?.bytes === bytes) return latest.chunk;
  const head = `${bytes.length.toString(16)}\r\n`;
  const chunk = Buffer.allocUnsafe(head.length + bytes.length + 2);
  chunk.set(bytes, chunk.write(head, 'latin1'));
  chunk.write('\r\n', chunk.length - 2, 'latin1');
  latest = { bytes, chunk };
  return chunk;
}
