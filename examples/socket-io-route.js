// Socket.IO as a route of a tidewire server, behind its middleware. Connect with io({ query: { name: 'Ada' } }).
import { Server } from 'socket.io';
import { createServer, HttpError } from 'tidewire';
import { attachSocketIo } from 'tidewire/engine';

const app = createServer();
const members = app.group('', (ctx, next) => {
  ctx.state.name = ctx.query.get('name');
  if (!ctx.state.name) throw new HttpError(401, 'Say who you are with ?name=');
  return next();
});

const io = attachSocketIo(new Server(), members);
io.on('connection', (socket) =>
  socket.on('chat', (text) => io.emit('chat', `${socket.conn.state.name}: ${text}`)),
);

const { url } = await app.listen({ port: Number(process.env.PORT ?? 3000) });
// Sessions get what is queued for them, and reconnect elsewhere.
process.once('SIGTERM', () => app.close());
console.log(`Listening on ${url}`);
