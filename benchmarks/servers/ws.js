import { once } from 'node:events';

import { WebSocketServer } from 'ws';

export async function start({ load, deflate = false }) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0, perMessageDeflate: deflate });
  const subscribers = new Set();
  function echo(data, binary) {
    this.send(data, { binary });
  }
  function broadcast(data, binary) {
    for (const subscriber of subscribers) subscriber.send(data, { binary });
  }
  server.on('connection', (socket, request) => {
    if (load !== 'fan-out') socket.on('message', echo);
    else if (request.url === '/publish') socket.on('message', broadcast);
    else subscribers.add(socket);
  });
  await once(server, 'listening');
  return server.address().port;
}
