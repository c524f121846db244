/* global Bun */

/** Bun's own server, which runs in Bun. It broadcasts through its own topics. */
export function start({ deflate = false, topics, tls }) {
  const server = Bun.serve({
    hostname: '127.0.0.1',
    port: 0,
    tls,
    fetch(request) {
      const { pathname, searchParams } = new URL(request.url);
      server.upgrade(request, { data: { role: pathname, topic: searchParams.get('topic') ?? 'all' } });
    },
    websocket: {
      perMessageDeflate: deflate && { compress: 'shared', decompress: 'shared' },
      backpressureLimit: 8 * 1024 * 1024,
      open(socket) {
        if (socket.data.role === '/subscribe') socket.subscribe(socket.data.topic);
      },
      message(socket, data) {
        if (socket.data.role === '/echo') socket.send(data);
        else server.publish(topics ? data.slice(0, 4) : 'all', data, deflate);
      },
    },
  });
  return server.port;
}
