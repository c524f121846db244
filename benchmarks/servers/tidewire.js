import { createServer, Hub } from 'tidewire';

export async function backendFor(variants) {
  return variants.includes('uws')
    ? (await import('tidewire/uws')).uws((await import('./uws.js')).uWS)
    : undefined;
}

/** The variant `loop` broadcasts with its own loop over `send`, and no hub. `unbatched` turns io_submit off. */
export async function start({ deflate = false, topics, transport, tls }, variants) {
  const app = createServer({
    backend: await backendFor(variants),
    perMessageDeflate: deflate,
    batchWrites: !variants.includes('unbatched'),
  });
  app.get('/users/{id}', (ctx) => ({ id: ctx.params.id }));
  app.ws('/echo', { message: (conn, data) => conn.send(data) });

  if (variants.includes('loop')) {
    const subscribers = new Set();
    app.ws('/subscribe', { open: (conn) => subscribers.add(conn) });
    app.ws('/publish', {
      message(_, data) {
        for (const subscriber of subscribers) subscriber.send(data);
      },
    });
  } else {
    const hub = new Hub({ history: transport === 'poll' });
    const subscriber = { open: (conn, ctx) => hub.subscribe(ctx.query.get('topic', 'all'), conn) };
    app.ws('/subscribe', subscriber).sse('/events', subscriber);
    app.ws('/publish', { message: (_, data) => hub.publish(topics ? data.slice(0, 4) : 'all', data) });
    app.get('/poll', async (ctx) => {
      const after = ctx.query.get('after');
      return await hub.read('all', { after, wait: after ? 25_000 : 0, signal: ctx });
    });
  }
  return (await app.listen(tls)).port;
}
