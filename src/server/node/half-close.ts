// A client that has left and one that has only finished sending both send FIN. They differ once they are sent a byte:
// the first resets the connection. So the next byte of the response is sent ahead, and the socket is watched.
import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';

import { clearSharedTimeout, setSharedTimeout } from '../../types/scheduling.js';

const EMPTY = Buffer.alloc(0);
/** The longest pause between two looks for a reset, in milliseconds. */
const MAX_PAUSE = 1000;

/** Has the socket closed if its client is gone. Call it when the client's FIN has arrived. */
export function probeClient(socket: Socket, response: ServerResponse): void {
  if (!response.headersSent) {
    // Every status line starts with this.
    socket.write('H');
    skipFirstByte(socket);
  } else if (!response.writableEnded) {
    response.flushHeaders();
    // A body with no chunks has no byte to spare. While it flows, its own bytes do; otherwise the client has left.
    if (!response.chunkedEncoding) return endOnceQuiet(socket);
    // The size of the next chunk may have leading zeros.
    socket.write('0');
  }
  watchForReset(socket);
}

function endOnceQuiet(socket: Socket): void {
  socket
    .setTimeout(MAX_PAUSE)
    .on('timeout', () => (socket.writableLength === 0 ? socket.end() : socket.setTimeout(MAX_PAUSE)));
}

function skipFirstByte(socket: Socket): void {
  socket.write = (data: string | Uint8Array, ...rest: unknown[]): boolean => {
    if (data.length > 0) Reflect.deleteProperty(socket, 'write');
    const { write } = Object.getPrototypeOf(socket) as { write: (...args: unknown[]) => boolean };
    return write.call(socket, data.slice(1), ...rest);
  };
}

/** Node stops reading after FIN, so only a write finds the reset. An empty one sends nothing. */
function watchForReset(socket: Socket): void {
  let timer: NodeJS.Timeout | undefined;
  const look = (pause: number): void => {
    if (socket.writable && socket.writableLength === 0) socket.write(EMPTY);
    timer = setSharedTimeout(() => look(Math.min(2 * pause, MAX_PAUSE)), pause).unref();
  };
  socket.once('close', () => clearSharedTimeout(timer));
  look(1);
}
