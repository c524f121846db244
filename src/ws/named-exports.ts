import * as ws from 'ws';

import { WebSocketServer } from './server.js';
import { WebSocket } from './websocket.js';

/** These work on any WebSocket, or on none. Some are missing from `@types/ws`. */
const { createWebSocketStream, extension, PerMessageDeflate, Receiver, Sender, subprotocol } =
  ws as typeof ws & Record<string, unknown>;

// With `require`, `ws` is the class, and all else hangs on it. The result is exported so that no bundler drops the call.
const Complete = Object.assign(WebSocket, {
  createWebSocketStream,
  extension,
  PerMessageDeflate,
  Receiver,
  Sender,
  Server: WebSocketServer,
  subprotocol,
  WebSocket,
  WebSocketServer,
});

export {
  createWebSocketStream,
  extension,
  PerMessageDeflate,
  Receiver,
  Sender,
  subprotocol,
  Complete as WebSocket,
  WebSocketServer,
  WebSocketServer as Server,
};
