import { openClient } from './clients.js';
import { openMany } from './sockets.js';

/** The first run opens a few connections, which loads the server's code. The second opens those that count. */
export function connect(port, scenario) {
  const counts = [200, scenario.connections];
  return async () => (await openMany(counts.shift(), () => openClient(port, scenario, 'echo'))).length;
}
