import WebSocket, { createWebSocketStream, Server, WebSocketServer, type RawData } from 'tidewire/ws';
import type * as original from 'ws';

export const server: original.WebSocketServer = new WebSocketServer({ noServer: true });
new Server({ port: 0 }).on('connection', (socket: WebSocket) => {
  socket.on('message', (data: RawData) => socket.send(data satisfies WebSocket.RawData));
  createWebSocketStream(socket).end();
  // @ts-expect-error A close code is a number.
  socket.close('1000');
});
