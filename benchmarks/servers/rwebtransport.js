import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { WebTransportServer } from 'rwebtransport';
import { createServer } from 'tidewire';
import { developmentCertificate } from 'tidewire/webtransport';

export async function start(_, [variant]) {
  const certificate = developmentCertificate();
  const port = await (variant === 'tidewire' ? startTidewire : startBare)(certificate);
  return { port, hash: certificate.hash.toString('hex') };
}

async function startTidewire(certificate) {
  const app = createServer();
  app.webTransport('/echo', { message: (conn, data) => conn.send(data) });
  return (await app.listenWebTransport(certificate)).port;
}

/** Copies each stream's bytes back, and does not look for messages in them. */
async function startBare({ cert, key }) {
  const folder = mkdtempSync(join(tmpdir(), 'tidewire-bench-'));
  const files = { cert: join(folder, 'cert.pem'), key: join(folder, 'key.pem') };
  writeFileSync(files.cert, cert);
  writeFileSync(files.key, key);
  const server = new WebTransportServer({ host: '127.0.0.1', port: 0, ...files });
  await server.ready;
  rmSync(folder, { recursive: true });

  async function echo(session) {
    for await (const { readable, writable } of session.incomingBidirectionalStreams)
      await readable.pipeTo(writable);
  }
  (async () => {
    for await (const session of server.incomingSessions) echo(session).catch(() => {});
  })();
  return server.port;
}
