import type { Address, HttpServer } from '../index.js';
import { developmentCertificate } from '../transport/webtransport/index.js';
import type { Caller } from './access/grants.js';
import type { Settings } from './command/settings.js';

/** Listens on the UDP port with the number of the HTTP port. With no certificate of the user's, it makes one. */
export async function listenWebTransport(
  app: HttpServer<Caller>,
  { tlsCert, tlsKey }: Settings,
  { host, port }: Address,
): Promise<void> {
  if (tlsCert && tlsKey) {
    await app.listenWebTransport({ host, port, cert: tlsCert, key: tlsKey });
    app.get('/webtransport', () => ({ port }));
    return;
  }
  const { cert, key, hash, expires } = developmentCertificate();
  await app.listenWebTransport({ host, port, cert, key });
  app.get('/webtransport', () => ({ port, hash: hash.toString('hex'), expires }));
}
