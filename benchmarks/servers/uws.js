import { createRequire } from 'node:module';

export const uWS = createRequire(import.meta.url)(
  process.env.UWS_MODULE ?? '@trufflesuite/uws-js-unofficial',
);
if (!String(uWS.App).includes('[native code]'))
  throw new Error(
    'The build of uWebSockets.js on npm needs Node 20. Set UWS_MODULE to the path of your own.',
  );

export function listen(app) {
  return new Promise((resolve) =>
    app.listen('127.0.0.1', 0, (socket) => resolve(uWS.us_socket_local_port(socket))),
  );
}

/** It broadcasts through its own topics, with the shared compressor that those are made for. */
export function start({ deflate = false, topics }) {
  const limits = { maxPayloadLength: 16 * 1024 * 1024, maxBackpressure: 8 * 1024 * 1024 };
  const topicOf = (data) => (topics ? new Uint8Array(data, 0, 4) : 'all');
  const app = uWS.App();
  app.ws('/echo', { ...limits, message: (socket, data, binary) => socket.send(data, binary) });
  app.ws('/publish', {
    ...limits,
    message: (_, data, binary) => app.publish(topicOf(data), data, binary, deflate),
  });
  app.ws('/subscribe', {
    ...limits,
    compression: deflate ? uWS.SHARED_COMPRESSOR : uWS.DISABLED,
    upgrade(response, request, context) {
      const headers = ['key', 'protocol', 'extensions'].map((name) =>
        request.getHeader(`sec-websocket-${name}`),
      );
      response.upgrade({ topic: request.getQuery('topic') || 'all' }, ...headers, context);
    },
    open: (socket) => socket.subscribe(socket.topic),
  });
  return listen(app);
}
