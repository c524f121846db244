import { developmentCertificate, failsComponents, rwebtransport } from 'tidewire/webtransport';
import { openMessages } from 'tidewire/webtransport/client';

import { hasHttp3 } from '../runtime/index.js';
import { afterTest } from './cleanup.js';
import { deferred, Inbox } from './inbox.js';

export const certificate = developmentCertificate();
const serverCertificateHashes = [{ algorithm: 'sha-256', value: certificate.hash }];

/** The package says on the console that its HTTP/3 addon is missing. */
async function importQuietly(name) {
  const { log, error } = console;
  console.log = console.error = () => {};
  const library = await import(name);
  await library.quicheLoaded;
  await new Promise(setImmediate);
  Object.assign(console, { log, error });
  return library;
}
const fails = await importQuietly('@fails-components/webtransport');
const rust = hasHttp3 ? await import('rwebtransport') : undefined;

/** Its own close can leave the socket open, when the server has gone first. */
class Http2Client extends fails.WebTransport {
  startUpConnection(parts) {
    this.destroy = () => parts.client.transportInt?.clientInt?.destroy();
    afterTest(this.destroy);
    super.startUpConnection(parts);
  }
}

/** Each provider that runs on this Node, with its own client. Names with HTTP/3 are what `on-node-24` runs. */
export const PROVIDERS = {
  'HTTP/2': {
    provider: () => failsComponents({ http2: true }),
    // Its client names the bare host as its origin, as no browser would.
    origin: /^127\.0\.0\.1$/,
    leave: (session) => session.destroy(),
    session: (url) => new Http2Client(url, { serverCertificateHashes, forceReliable: true }),
  },
  ...(rust && {
    'HTTP/3': {
      provider: rwebtransport,
      origin: false,
      leave: (session) => session.ready.then(() => session.close()),
      session: (url, options) => new rust.WebTransport(url, { serverCertificateHashes, ...options }),
    },
  }),
};

export function openSession(kind, url, options) {
  const session = kind.session(url, options);
  for (const promise of [session.ready, session.closed]) promise.catch(() => {});
  afterTest(() => session.close());
  return session;
}

/** A client of the same shape as those for the other transports. */
export async function webTransport(kind, url, options) {
  const session = openSession(kind, url, options);
  const channel = await openMessages(session);
  const messages = new Inbox();
  let gate;
  const reading = (async () => {
    for await (const data of channel) {
      messages.push(typeof data === 'string' ? data : Buffer.from(data));
      await gate;
    }
  })();
  const closed = reading.then(() => channel.closed).then(({ code, reason }) => ({ code, message: reason }));
  return {
    session,
    channel,
    messages,
    closed,
    stall: () => (gate = deferred()),
    flow: () => gate.resolve(),
    drop: () => session.close(),
  };
}
