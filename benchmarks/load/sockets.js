// A minimal client on bare sockets, so that making the load costs less than serving it.
import { randomBytes } from 'node:crypto';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';

const readBuffer = Buffer.allocUnsafe(1024 * 1024);
const MASK = [0x37, 0xfa, 0x21, 0x3d];

/** `parse(bytes, end)` handles whole units and returns where the rest starts. The bytes are reused afterwards. */
export function openSocket(port, parse, mayClose, tls) {
  let rest;
  const callback = (count) => {
    const bytes = rest ? Buffer.concat([rest, readBuffer.subarray(0, count)]) : readBuffer;
    const end = rest ? bytes.length : count;
    const used = parse(bytes, end);
    rest = used < end ? Buffer.from(bytes.subarray(used, end)) : undefined;
  };
  const options = { host: '127.0.0.1', port, noDelay: true, onread: { buffer: readBuffer, callback } };
  return (tls ? connectTls({ ...options, ca: tls.cert }).setNoDelay() : connect(options)).on('close', () => {
    if (!mayClose?.()) throw new Error('The server closed a connection');
  });
}

/** `onMessage(first, bytes, start, end)` gets the first byte of each frame, and where its payload is. */
export function openWebSocket(port, path, { deflate = false, onMessage, onRead, mayClose, tls }) {
  return new Promise((resolve) => {
    let open = false;
    const socket = openSocket(
      port,
      (bytes, end) => {
        let at = 0;
        if (!open) {
          const head = bytes.latin1Slice(0, end);
          if (!head.includes('\r\n\r\n')) return 0;
          if (!head.startsWith('HTTP/1.1 101') || head.includes('permessage-deflate') !== deflate)
            throw new Error(head);
          at = head.indexOf('\r\n\r\n') + 4;
          open = true;
          resolve(socket);
        }
        while (at + 2 <= end) {
          const short = bytes[at + 1];
          const start = at + (short < 126 ? 2 : short === 126 ? 4 : 10);
          if (start > end) break;
          const stop =
            start +
            (short < 126 ? short : short === 126 ? bytes.readUInt16BE(at + 2) : bytes.readUInt32BE(at + 6));
          if (stop > end) break;
          if (bytes[at] === 0x89) socket.write(clientFrame(bytes.subarray(start, stop), 0x8a));
          else onMessage(bytes[at], bytes, start, stop);
          at = stop;
        }
        onRead?.();
        return at;
      },
      mayClose,
      tls,
    );
    const offer = deflate ? 'Sec-WebSocket-Extensions: permessage-deflate; client_max_window_bits\r\n' : '';
    const key = randomBytes(16).toString('base64');
    socket.write(
      `GET ${path} HTTP/1.1\r\nHost: 127.0.0.1:${port}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${key}\r\n${offer}\r\n`,
    );
  });
}

/** Writes a masked frame into `target`, and returns where it ends. */
export function writeFrame(target, at, payload, first = 0x81) {
  target[at++] = first;
  const { length } = payload;
  target[at++] = 0x80 | (length < 126 ? length : length < 65536 ? 126 : 127);
  if (length >= 65536) at = target.writeBigUInt64BE(BigInt(length), at);
  else if (length >= 126) at = target.writeUInt16BE(length, at);
  for (let i = 0; i < 4; i++) target[at++] = MASK[i];
  for (let i = 0; i < payload.length; i++) target[at++] = payload[i] ^ MASK[i & 3];
  return at;
}

export function clientFrame(payload, first) {
  const frame = Buffer.allocUnsafe(payload.length + 14);
  return frame.subarray(0, writeFrame(frame, 0, payload, first));
}

/** Whether `bytes` from `start` to `end` are `expected`. For short payloads a loop beats a native call. */
export function same(expected, bytes, start, end) {
  if (end - start !== expected.length) return false;
  if (expected.length > 100) return expected.compare(bytes, start, end) === 0;
  for (let i = 0; i < expected.length; i++) if (expected[i] !== bytes[start + i]) return false;
  return true;
}

/** Opens connections a hundred at a time, which no listen backlog overflows on. */
export async function openMany(count, open) {
  const all = [];
  while (all.length < count) {
    const base = all.length;
    all.push(
      ...(await Promise.all(Array.from({ length: Math.min(100, count - base) }, (_, i) => open(base + i)))),
    );
  }
  return all;
}
