// The server's half of the opening handshake on a Node socket: RFC 6455, section 4.2.
import crypto from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import type { Socket } from 'node:net';

import { TOKEN } from '../../types/header-bag.js';
import type { Upgraded, UpgradeTerms } from '../sink.js';
import { agreeOnDeflate } from './extensions.js';
import { Inflater } from './inflater.js';
import { SocketSink } from './socket-sink.js';

const KEY = /^[A-Za-z0-9+/]{22}==$/;
const KEY_SUFFIX = '258EAFA5-E914-47DA-95CA-C5AB0DC85B11';
const SWITCHING = 'HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n';

/** Returns the sink, an error that names what is wrong with the request, or nothing if the client has left. */
export function acceptHandshake(
  headers: IncomingHttpHeaders,
  socket: Socket,
  early: Buffer,
  { settings, protocol, headers: extra }: UpgradeTerms,
): Upgraded | Error | undefined {
  const problem = handshakeProblem(headers);
  if (problem) return new Error(problem);
  if (!socket.readable || !socket.writable) return void socket.destroy();

  const offers = settings.deflate ? headers['sec-websocket-extensions'] : undefined;
  const deflate = offers ? agreeOnDeflate(offers) : undefined;
  let head = `${SWITCHING}Sec-WebSocket-Accept: ${acceptKey(headers['sec-websocket-key'] as string)}\r\n`;
  if (protocol) head += `Sec-WebSocket-Protocol: ${protocol}\r\n`;
  if (deflate) head += `Sec-WebSocket-Extensions: ${deflate.header}\r\n`;
  for (let i = 0; i < extra.length; i += 2) head += `${extra[i] as string}: ${extra[i + 1] as string}\r\n`;

  const sink = new SocketSink(socket, settings.limits, deflate && new Inflater(deflate.clientKeepsContext));
  sink.open(Buffer.from(`${head}\r\n`), early);
  return { sink, deflate: deflate?.windowBits };
}

function handshakeProblem(headers: IncomingHttpHeaders): string | undefined {
  if (headers['sec-websocket-version'] !== '13') return 'Missing or invalid Sec-WebSocket-Version header';
  if (!KEY.test(headers['sec-websocket-key'] ?? '')) return 'Missing or invalid Sec-WebSocket-Key header';
  const protocols = headers['sec-websocket-protocol'];
  return protocols === undefined || parseProtocols(protocols)
    ? undefined
    : 'Invalid Sec-WebSocket-Protocol header';
}

/** The subprotocols that a header offers, or nothing unless they are distinct tokens. */
function parseProtocols(header: string): Set<string> | undefined {
  const names = header.split(',').map((name) => name.trim());
  const distinct = new Set(names);
  return distinct.size === names.length && names.every((name) => TOKEN.test(name)) ? distinct : undefined;
}

function acceptKey(key: string): string {
  return crypto.hash('sha1', key + KEY_SUFFIX, 'base64');
}
