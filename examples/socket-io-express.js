// Socket.IO on Express, with one line changed. Its page loads /socket.io/socket.io.js as before.
import { createServer } from 'node:http';

import express from 'express';
import { Server } from 'socket.io';
import { attachSocketIo } from 'tidewire/engine';

const app = express();
app.get('/', (_, response) => response.send('<script src="/socket.io/socket.io.js"></script>'));
const httpServer = createServer(app);

// Before: const io = new Server(httpServer, { pingInterval: 10_000 });
const io = attachSocketIo(new Server({ pingInterval: 10_000 }), httpServer);

io.on('connection', (socket) => socket.on('chat', (text) => io.emit('chat', text)));

httpServer.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => {
  console.log(`Listening on http://127.0.0.1:${httpServer.address().port}`);
});
process.once('SIGTERM', () => io.close());
