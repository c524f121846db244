import { once } from 'node:events';

import { WebSocketServer } from 'ws';

export async function start({ deflate = false, topics }) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0, perMessageDeflate: deflate });
  const subscribers = new Map();
  function echo(data, binary) {
    this.send(data, { binary });
  }
  function broadcast(data, binary) {
    for (const subscriber of subscribers.get(topics ? data.latin1Slice(0, 4) : 'all'))
      subscriber.send(data, { binary });
  }
  server.on('connection', (socket, { url }) => {
    const topic = url.split('?topic=')[1] ?? 'all';
    if (url === '/echo') socket.on('message', echo);
    else if (url === '/publish') socket.on('message', broadcast);
    else subscribers.set(topic, (subscribers.get(topic) ?? new Set()).add(socket));
  });
  await once(server, 'listening');
  return server.address().port;
}
