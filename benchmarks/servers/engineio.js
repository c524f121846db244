import { once } from 'node:events';
import { createServer } from 'node:http';

export async function start(_, [variant]) {
  const { attach } = await import(variant === 'tidewire' ? 'tidewire/engine' : 'engine.io');
  const server = createServer();
  function echo(data) {
    this.send(data);
  }
  attach(server).on('connection', (socket) => socket.on('message', echo));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}
