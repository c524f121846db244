import { once } from 'node:events';
import { createServer } from 'node:http';

import { WebSocketServer } from 'ws';

/** Server-sent events and long-polling as one writes them on node:http: a loop, with each answer made once. */
export async function start() {
  const streams = new Set();
  const history = [];
  let [waiting, next] = [[], 0];

  function answer(response, body) {
    response
      .writeHead(200, { 'content-type': 'application/json', 'content-length': Buffer.byteLength(body) })
      .end(body);
  }

  const server = createServer({ keepAliveTimeout: 0 }, (request, response) => {
    if (request.url === '/events') {
      response
        .writeHead(200, { 'content-type': 'text/event-stream', 'cache-control': 'no-cache' })
        .flushHeaders();
      streams.add(response.on('close', () => streams.delete(response)));
      return;
    }
    const after = new URLSearchParams(request.url.split('?')[1]).get('after');
    if (after === null || Number(after) < next) {
      const messages = after === null ? [] : history.slice(Number(after) - next);
      return answer(response, JSON.stringify({ messages, cursor: next }));
    }
    const timer = setTimeout(() => answer(response, JSON.stringify({ messages: [], cursor: next })), 25_000);
    waiting.push(response.on('close', () => clearTimeout(timer)));
  });

  function publish(bytes) {
    const message = { id: next++, data: bytes.toString() };
    if (history.push(message) > 1000) history.shift();
    const event = `id: ${message.id}\ndata: ${message.data}\n\n`;
    for (const response of streams) response.write(event);
    const body = JSON.stringify({ messages: [message], cursor: next });
    for (const response of waiting) if (!response.writableEnded) answer(response, body);
    waiting = [];
  }
  new WebSocketServer({ server }).on('connection', (socket) => socket.on('message', publish));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}
