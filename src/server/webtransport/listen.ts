import type { WebTransportProvider } from '../../transport/webtransport/provider.js';
import { knownOptions, wholeNumber } from '../../types/checks.js';
import { TidewireError } from '../../types/errors.js';
import { addressAt, type Address, type Exchange, type Listener } from '../backend.js';
import { tlsOptions } from '../tls-options.js';
import { WebTransportExchange } from './exchange.js';

export interface WebTransportListenOptions {
  /** A UDP port for HTTP/3, so it can have the number of an HTTP listener. Default 0: any free one. */
  port?: number;
  /** Default `127.0.0.1`. */
  host?: string;
  /** PEM text, or the path of a PEM file. */
  cert: string | Buffer;
  key: string | Buffer;
  /** Default: the installed one that gives HTTP/3 on this Node. */
  provider?: WebTransportProvider;
}

export async function listenWebTransport(
  options: WebTransportListenOptions,
  serve: (exchange: Exchange) => void,
): Promise<{ listener: Listener; address: Address }> {
  // `hash` and `expires` let a development certificate be spread into the options.
  knownOptions('listenWebTransport', options, ['port', 'host', 'cert', 'key', 'provider', 'hash', 'expires']);
  const { host = '127.0.0.1' } = options;
  const port = wholeNumber('port', options.port ?? 0, 0, 65535);
  const tls = await tlsOptions({ cert: options.cert, key: options.key });
  if (!tls)
    throw new TidewireError(
      'ERR_INVALID_OPTION',
      'WebTransport needs cert and key; developmentCertificate() makes a pair',
    );
  const provider =
    options.provider ?? (await import('../../transport/webtransport/providers/choose.js')).chooseProvider();

  const pem = {
    cert: (tls.cert as string | Buffer).toString(),
    key: (tls.key as string | Buffer).toString(),
  };
  const bound = await provider.listen({ host, port, ...pem }, (request) =>
    serve(new WebTransportExchange(request)),
  );
  // No provider can stop accepting and keep its sessions. Those that come meanwhile are refused with 503.
  const listener: Listener = { stop: () => Promise.resolve(), destroy: () => bound.close() };
  return { listener, address: addressAt(host, bound.port, true) };
}
