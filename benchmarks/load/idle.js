import { openMany, openWebSocket } from './sockets.js';

/** The first run opens a few connections, which loads the server's code. The second opens those that count. */
export function connect(port, { connections }) {
  const counts = [200, connections];
  return async () => (await openMany(counts.shift(), () => openWebSocket(port, '/echo', {}))).length;
}
