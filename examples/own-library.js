// The engine alone, under a small library of named events and rooms. Connect with engine.io-client, and send
// JSON such as ["join", "blue"] and ["say", "blue", "hello"].
import { createServer } from 'node:http';

import { Hub } from 'tidewire';
import { attach } from 'tidewire/engine';

function serveEvents(httpServer, handlers) {
  const hub = new Hub();
  const engine = attach(httpServer, { strictOrigin: true });
  engine.on('connection', (session) => {
    const client = {
      join: (room) => hub.subscribe(room, session),
      emit: (...event) => session.send(JSON.stringify(event)),
      to: (room, ...event) => hub.publish(room, JSON.stringify(event)),
    };
    // If this throws, as on text that is not JSON, only this session is closed.
    session.on('message', (data) => {
      const [name, ...args] = JSON.parse(data);
      return Object.hasOwn(handlers, name) ? handlers[name](client, ...args) : client.emit('unknown', name);
    });
  });
  return engine;
}

const httpServer = createServer((_, response) => response.writeHead(404).end());
const engine = serveEvents(httpServer, {
  join(client, room) {
    client.join(room);
    client.emit('joined', room);
  },
  say: (client, room, text) => client.to(room, 'said', text),
});

httpServer.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => {
  console.log(`Listening on http://127.0.0.1:${httpServer.address().port}`);
});
process.once('SIGTERM', () => engine.shutdown().then(() => httpServer.close()));
