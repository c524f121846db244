import type { Address, HttpServer, Hub } from '../index.js';
import { developmentCertificate } from '../transport/webtransport/index.js';
import { subscriptionOf } from './subscribe.js';

/** Serves the topics on WebTransport, at the UDP port with the number of the HTTP port. Resolves to its hash. */
export async function serveWebTransport(app: HttpServer, hub: Hub, { host, port }: Address): Promise<string> {
  const { cert, key, hash, expires } = developmentCertificate();
  await app.listenWebTransport({ host, port, cert, key });
  app.get('/webtransport', () => ({ port, hash: hash.toString('hex'), expires }));
  app.webTransport(
    '/topics/{topic}',
    (ctx, next) => {
      // A bad topic or cursor is refused before the session opens.
      subscriptionOf(ctx);
      return next();
    },
    {
      open(conn, ctx) {
        const { topics, ...options } = subscriptionOf(ctx);
        hub.subscribe(topics, conn, options);
      },
    },
  );
  return hash.toString('hex');
}
