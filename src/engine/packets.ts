import { viewOf } from '../transport/payload.js';
import { quote, TidewireError } from '../types/errors.js';

/** In the order of their numbers on the wire. */
const TYPES = ['open', 'close', 'ping', 'pong', 'message', 'upgrade', 'noop'] as const;

export type PacketType = (typeof TYPES)[number];
export type Protocol = 3 | 4;

export interface Packet {
  type: PacketType;
  data?: string | Buffer;
}

/** Parts the packets of a protocol 4 payload. */
const SEPARATOR = '\x1e';
const MESSAGE = TYPES.indexOf('message');

/** The data of a message. As `engine.io` does, it takes a value that is no payload as its text. */
export function messageOf(value: unknown): string | Buffer {
  return viewOf(value) ?? (value as { toString(): string } | null | undefined)?.toString() ?? '';
}

/** A packet as one WebSocket message. */
export function encodePacket(
  { type, data = '' }: Packet,
  protocol: Protocol,
  binary: boolean,
): string | Buffer {
  if (typeof data === 'string') return `${TYPES.indexOf(type)}${data}`;
  if (!binary) return `${protocol === 3 ? `b${MESSAGE}` : 'b'}${data.toString('base64')}`;
  return protocol === 3 ? Buffer.concat([Buffer.of(MESSAGE), data]) : data;
}

/** @throws `ERR_INVALID_DATA`, as all decoders here do. */
export function decodePacket(encoded: string | Buffer, protocol: Protocol): Packet {
  if (typeof encoded !== 'string') {
    return protocol === 3
      ? { type: typeOf(encoded[0], encoded), data: encoded.subarray(1) }
      : { type: 'message', data: encoded };
  }
  if (encoded.startsWith('b')) {
    const type = protocol === 3 ? typeOf(encoded.charCodeAt(1) - 48, encoded) : 'message';
    const base64 = encoded.slice(protocol === 3 ? 2 : 1);
    // Node's decoder would skip what is not base64.
    if (/[^\w+/=-]/.test(base64)) throw malformed(`the binary packet ${quote(encoded)} is not base64`);
    return { type, data: Buffer.from(base64, 'base64') };
  }
  const type = typeOf(encoded.charCodeAt(0) - 48, encoded);
  return encoded.length > 1 || type === 'message' ? { type, data: encoded.slice(1) } : { type };
}

/** A packet as part of a text payload. In protocol 4 it starts with the separator, which a body's first must lose. */
export function encodePart(packet: Packet, protocol: Protocol): string {
  const text = encodePacket(packet, protocol, false) as string;
  // Protocol 4 has no escape, and the separator in a message would let its text pose as further packets.
  return protocol === 3 ? `${text.length}:${text}` : SEPARATOR + text.replaceAll(SEPARATOR, '\u241e');
}

/** The packets of a polling body, one at a time, so that those before a malformed one count. */
export function* decodePayload(body: string | Buffer, protocol: Protocol): Generator<Packet> {
  if (body.length === 0) throw malformed('the payload is empty');
  for (let at = 0; at < body.length;) {
    const [start, end] =
      typeof body !== 'string'
        ? binaryBounds(body, at)
        : protocol === 3
          ? countedBounds(body, at)
          : separatedBounds(body, at);
    if (end > body.length) throw malformed('a packet is longer than its payload');
    const binary = typeof body !== 'string' && body[at] === 1;
    const part = typeof body === 'string' ? body.slice(start, end) : body.subarray(start, end);
    yield decodePacket(binary ? part : part.toString(), protocol);
    at = end;
  }
}

/** The form of protocol 3 for a payload with binary in it: kind, decimal digits of the length, 255, packet. */
export function encodeBinaryPayload(packets: readonly Packet[]): Buffer {
  return Buffer.concat(
    packets.flatMap((packet) => {
      const encoded = encodePacket(packet, 3, true);
      const digits = Array.from(String(Buffer.byteLength(encoded)), Number);
      return [Buffer.of(typeof encoded === 'string' ? 0 : 1, ...digits, 255), Buffer.from(encoded)];
    }),
  );
}

function separatedBounds(body: string, at: number): [number, number] {
  const start = at === 0 ? 0 : at + 1;
  const end = body.indexOf(SEPARATOR, start);
  return [start, end < 0 ? body.length : end];
}

function countedBounds(body: string, at: number): [number, number] {
  const header = /^\d{1,15}:/.exec(body.slice(at, at + 16))?.[0];
  if (!header) throw malformed(`${quote(body.slice(at, at + 16))} is not the length of a packet`);
  return [at + header.length, at + header.length + parseInt(header)];
}

function binaryBounds(body: Buffer, at: number): [number, number] {
  const mark = body.subarray(at, at + 17).indexOf(255);
  const digits = body.subarray(at + 1, at + mark);
  if (mark < 2 || (body[at] as number) > 1 || digits.some((digit) => digit > 9)) {
    throw malformed('a binary payload has no valid packet header');
  }
  return [at + mark + 1, at + mark + 1 + Number(digits.join(''))];
}

function typeOf(number: number | undefined, encoded: string | Buffer): PacketType {
  const type = TYPES[number ?? -1];
  if (type) return type;
  throw malformed(`${typeof encoded === 'string' ? quote(encoded) : 'a binary packet'} has no packet type`);
}

function malformed(problem: string): TidewireError {
  return new TidewireError('ERR_INVALID_DATA', `Invalid Engine.IO data: ${problem}`);
}
