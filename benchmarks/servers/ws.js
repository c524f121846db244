import { once } from 'node:events';
import { createServer } from 'node:https';

/** The variant `tidewire` changes the import and nothing else. With `everyClient` it loops over `server.clients`. */
export async function start({ deflate = false, topics, tls, everyClient }, [variant]) {
  const { WebSocket, WebSocketServer } = await import(variant === 'tidewire' ? 'tidewire/ws' : 'ws');
  const listener = tls
    ? { server: createServer(tls).listen(0, '127.0.0.1') }
    : { host: '127.0.0.1', port: 0 };
  const server = new WebSocketServer({ ...listener, perMessageDeflate: deflate });
  const subscribers = new Map();
  function echo(data, binary) {
    this.send(data, { binary });
  }
  function broadcast(data, binary) {
    for (const subscriber of subscribers.get(topics ? data.latin1Slice(0, 4) : 'all'))
      subscriber.send(data, { binary });
  }
  function relay(data, binary) {
    for (const client of server.clients)
      if (client !== this && client.readyState === WebSocket.OPEN) client.send(data, { binary });
  }
  server.on('connection', (socket, { url }) => {
    const topic = url.split('?topic=')[1] ?? 'all';
    if (url === '/echo') socket.on('message', echo);
    else if (url === '/publish') socket.on('message', everyClient ? relay : broadcast);
    else subscribers.set(topic, (subscribers.get(topic) ?? new Set()).add(socket));
  });
  await once(server, 'listening');
  return server.address().port;
}
