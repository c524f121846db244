import { lookup } from 'node:dns/promises';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { ReadableStream } from 'node:stream/web';

import { noop } from '../../../types/checks.js';
import { drainInto, rejectOnFailure, type WebTransportProvider } from '../provider.js';
import { requestOfSession, type EstablishedSession } from './established.js';
import { loadPeer, noProvider } from '../../../types/load-peer.js';

interface Session extends EstablishedSession {
  core?: { closed?: { resolve(info: object): void; reject(error: Error): void } };
}

interface Library {
  WebTransportServer: new (options: { host: string; port: number; cert: string; key: string }) => {
    readonly ready: Promise<void>;
    readonly closed: Promise<void>;
    readonly port: number;
    readonly incomingSessions: ReadableStream<Session>;
    close(): void;
  };
}

export const runsHere = /^2[46]\./.test(process.versions.node);

/** HTTP/3 through the `rwebtransport` package, which needs Node 24 or 26. */
export function rwebtransport(): WebTransportProvider {
  return {
    name: 'rwebtransport',
    async listen({ host, port, cert, key }, serve) {
      if (!runsHere)
        throw noProvider(`rwebtransport needs Node 24 or 26; this is Node ${process.versions.node}`);
      const { WebTransportServer } = (await loadPeer('rwebtransport')) as Library;
      const { address } = await lookup(host);
      // It reads its certificate only from files. The folder is for this user alone, and gone once they are read.
      const folder = await mkdtemp(join(tmpdir(), 'tidewire-'));
      try {
        const files = { cert: join(folder, 'cert.pem'), key: join(folder, 'key.pem') };
        await Promise.all([writeFile(files.cert, cert), writeFile(files.key, key, { mode: 0o600 })]);
        const server = new WebTransportServer({ host: address, port, ...files });
        void drainInto(server.incomingSessions, (session) =>
          serve(requestOfSession(withoutRejection(session))),
        );
        await server.ready;
        return {
          port: server.port,
          close() {
            server.close();
            return server.closed.catch(noop);
          },
        };
      } finally {
        await rm(folder, { recursive: true, force: true });
      }
    },
  };
}

/**
 * Version 0.2 chains `finally` on a session's `closed` and drops the result, so a client that breaks the protocol
 * would end the process with an unhandled rejection. Nothing outside can observe that promise.
 */
function withoutRejection(session: Session): Session {
  const closed = session.core?.closed;
  if (!closed) return session;
  let failure: Error | undefined;
  closed.reject = (error) => {
    failure = error;
    closed.resolve({});
  };
  rejectOnFailure(session, () => failure);
  return session;
}
