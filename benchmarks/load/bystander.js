import { readSync } from 'node:fs';

import { recordLatency } from './latencies.js';
import { clientFrame, openWebSocket } from './sockets.js';

const KNOCK = clientFrame(Buffer.from('knock'));

/** Returns a function that times one echo. It blocks, so that reading the broadcast adds nothing to that time. */
export async function openBystander(port) {
  const socket = await openWebSocket(port, '/echo', {});
  const answer = Buffer.alloc(64);
  const spin = (done) => {
    for (const deadline = performance.now() + 5000; !done();)
      if (performance.now() > deadline) throw new Error('No echo');
  };
  const answered = () => {
    try {
      return answer.latin1Slice(0, readSync(socket._handle.fd, answer)) === '\x81\x05knock';
    } catch (error) {
      if (error.code === 'EAGAIN') return false;
      throw error;
    }
  };
  return () => {
    // The broadcast has begun by then.
    const start = performance.now() + 2;
    spin(() => performance.now() >= start);
    socket.write(KNOCK);
    spin(answered);
    recordLatency(performance.now() - start);
  };
}
