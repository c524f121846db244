import { once } from 'node:events';

import { clientFrame, openWebSocket, same } from './sockets.js';

const HELLO = Buffer.alloc(64, 'x');
const CLOSE = clientFrame(Buffer.from([3, 0xe8]), 0x88);

/** Each of `connections` clients connects, has one message echoed, closes in order, and starts again. */
export function connect(port, { connections }) {
  async function visit() {
    let closed = false;
    const socket = await openWebSocket(port, '/echo', {
      mayClose: () => closed,
      onMessage(first, bytes, start, end) {
        if (first === 0x88) closed = true;
        else if (same(HELLO, bytes, start, end)) socket.write(CLOSE);
        else throw new Error('Wrong echo');
      },
    });
    socket.write(clientFrame(HELLO));
    await once(socket, 'close');
  }

  return async (deadline) => {
    let visits = 0;
    const client = async () => {
      for (; performance.now() < deadline; visits++) await visit();
    };
    await Promise.all(Array.from({ length: connections }, client));
    return visits;
  };
}
