import { createRequire } from 'node:module';

const uWS = createRequire(import.meta.url)('@trufflesuite/uws-js-unofficial');

export const createApp = () => uWS.App();

export function listen(app) {
  return new Promise((resolve) =>
    app.listen('127.0.0.1', 0, (socket) => resolve(uWS.us_socket_local_port(socket))),
  );
}

export function start({ deflate = false }) {
  const compression = deflate ? uWS.SHARED_COMPRESSOR : uWS.DISABLED;
  const app = createApp();
  app.ws('/echo', { message: (socket, data, binary) => socket.send(data, binary) });
  app.ws('/publish', { message: (_, data, binary) => app.publish('all', data, binary, deflate) });
  app.ws('/subscribe', { compression, open: (socket) => socket.subscribe('all') });
  return listen(app);
}
