import { noop } from '../../../types/checks.js';
import { closeSession, type ProviderSession, type SessionRequest } from '../provider.js';

/** A server session of either library, with the members in which each describes its request. */
export interface EstablishedSession extends ProviderSession {
  readonly ready?: Promise<unknown>;
  /** rwebtransport */
  readonly path?: string;
  readonly authority?: string;
  readonly origin?: string | null;
  readonly headers?: Record<string, unknown>;
  readonly remoteAddress?: string;
  /** fails-components */
  readonly header?: Record<string, unknown>;
  readonly peerAddress?: string;
}

/** The request of a session whose 200 has already gone out. */
export function requestOfSession(session: EstablishedSession): SessionRequest {
  session.ready?.catch(noop);
  const fields = { ...session.header, ...session.headers };
  if (session.authority) fields[':authority'] = session.authority;
  if (session.origin) fields.origin = session.origin;
  if (session.path) fields[':path'] = session.path;
  return {
    ...describeRequest(fields, session.remoteAddress ?? addressOf(session.peerAddress)),
    httpVersion: '3.0',
    left: session.closed.catch(noop),
    accept: async () => (await session.ready, session),
    refuse: (status, message) => closeSession(session, 4000 + status, message),
  };
}

/** From header fields that include the pseudo-headers. */
export function describeRequest(
  fields: Record<string, unknown>,
  remoteAddress: string,
): Pick<SessionRequest, 'path' | 'headers' | 'remoteAddress'> {
  const all = Object.entries(fields).map(
    ([name, value]) => [name.toLowerCase(), [value].flat().join(', ')] as const,
  );
  const { ':path': path = '/', ':authority': host = 'localhost' } = Object.fromEntries(all);
  return {
    path,
    remoteAddress,
    headers: { ...Object.fromEntries(all.filter(([name]) => !name.startsWith(':'))), host },
  };
}

/** From `address:port`, with or without brackets. */
export function addressOf(peer = ''): string {
  return peer.replace(/:\d+$/, '').replace(/^\[(.*)\]$/, '$1');
}
