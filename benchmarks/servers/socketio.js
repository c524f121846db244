import { once } from 'node:events';
import { createServer } from 'node:http';

import { Server } from 'socket.io';

/** The same application on stock engine.io, on uWebSockets.js, or on tidewire. */
export async function start({ load }, variant) {
  const io = new Server();
  io.on('connection', (socket) => {
    if (socket.handshake.query.role === 'subscribe') socket.join('all');
    else socket.on('m', (data) => (load === 'fan-out' ? io.to('all') : socket).emit('m', data));
  });

  if (variant === 'uws') {
    const { createApp, listen } = await import('./uws.js');
    const app = createApp();
    io.attachApp(app);
    return listen(app);
  }
  const server = createServer();
  if (variant === 'tidewire') (await import('tidewire/engine')).attachSocketIo(io, server);
  else io.attach(server);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}
