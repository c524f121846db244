import type { Socket } from 'node:net';

import { noop } from '../../types/checks.js';

/** Stops Node's HTTP server from reading a socket, which Node itself does only for upgrades. */
export function detachParser(socket: Socket): Socket {
  // The parser reads the handle directly until somebody listens for data, and then through a listener of its own.
  socket.on('data', noop);
  for (const event of ['data', 'end', 'drain', 'timeout', 'error']) socket.removeAllListeners(event);
  // What arrives now waits for the new owner's first read. Without the private flag, the parser would set the
  // socket flowing again when it reaches the end of the request.
  Object.assign(socket, { readableFlowing: null, _paused: true });
  return socket.setTimeout(0).on('error', noop);
}
