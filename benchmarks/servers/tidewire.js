import { createServer, Hub } from 'tidewire';

/** The variant `loop` broadcasts with its own loop over `send`, and no hub. */
export async function start({ deflate = false }, variant) {
  const app = createServer({ perMessageDeflate: deflate });
  app.get('/users/{id}', (ctx) => ({ id: ctx.params.id }));
  app.ws('/echo', { message: (conn, data) => conn.send(data) });

  if (variant === 'loop') {
    const subscribers = new Set();
    app.ws('/subscribe', { open: (conn) => subscribers.add(conn) });
    app.ws('/publish', {
      message(_, data) {
        for (const subscriber of subscribers) subscriber.send(data);
      },
    });
  } else {
    const hub = new Hub();
    app.ws('/subscribe', { open: (conn) => hub.subscribe('all', conn) });
    app.ws('/publish', { message: (_, data) => hub.publish('all', data) });
  }
  return (await app.listen()).port;
}
