// One Socket.IO node, as a process of its own.
import { createServer as createNodeServer } from 'node:http';
import { once } from 'node:events';

import { createAdapter } from '@socket.io/redis-adapter';
import { Redis } from 'ioredis';
import { Server } from 'socket.io';
import { createServer } from 'tidewire';
import { attachSocketIo } from 'tidewire/engine';
import { RedisBroker } from 'tidewire/redis';

const { url, index, timeout, route } = JSON.parse(process.argv[2]);
const broker = new RedisBroker({ url });
const [pub, sub] = [0, 1].map(() => new Redis(url, { maxRetriesPerRequest: null }).on('error', () => {}));
const io = new Server({ adapter: createAdapter(pub, sub), allowEIO3: true });
const server = route ? createServer() : createNodeServer();
attachSocketIo(io, server, { broker, cluster: { timeout } });

io.engine.on('headers', (headers) => (headers['x-node'] = String(index)));
io.on('connection', (socket) => {
  socket.emit('welcome', index);
  socket.on('echo', (...args) => socket.emit('echo', ...args));
  socket.on('shout', (data) => io.emit('shout', data));
  socket.on('disconnect', (reason, description) =>
    process.send({ reason, kind: description?.kind, message: description?.message }),
  );
});

process.on('disconnect', () => process.exit());
process.once('SIGTERM', async () => {
  if (route) await server.close();
  else await io.engine.shutdown();
  await io.close();
  await Promise.all([broker.close(), pub.quit(), sub.quit()]);
  // It must end by itself.
  process.channel.unref();
});

await sub.ping();
if (route) await server.listen();
else await once(server.listen(0, '127.0.0.1'), 'listening');
process.send(route ? server.addresses[0].port : server.address().port);
