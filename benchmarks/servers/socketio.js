import { once } from 'node:events';
import { createServer } from 'node:http';

import { Server } from 'socket.io';

/** The same application on stock engine.io, on uWebSockets.js, or on either back end of tidewire. */
export async function start({ load }, variants) {
  const io = new Server();
  io.on('connection', (socket) => {
    if (socket.handshake.query.role === 'subscribe') socket.join('all');
    else socket.on('m', (data) => (load === 'fan-out' ? io.to('all') : socket).emit('m', data));
  });

  if (variants.join() === 'uws') {
    const { uWS, listen } = await import('./uws.js');
    const app = uWS.App();
    io.attachApp(app);
    return listen(app);
  }
  if (variants.includes('uws')) {
    const backend = await (await import('./tidewire.js')).backendFor(variants);
    const app = (await import('tidewire')).createServer({ backend });
    (await import('tidewire/engine')).attachSocketIo(io, app);
    return (await app.listen()).port;
  }
  const server = createServer();
  if (variants.includes('tidewire')) (await import('tidewire/engine')).attachSocketIo(io, server);
  else io.attach(server);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}
