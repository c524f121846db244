// Packets as the data of a tunnel: each in its form of protocol 4, framed as on WebTransport. An empty text,
// which no packet is, marks the next one as not to be compressed.

import { Frame, type Wire } from '../../transport/message.js';
import { bufferOf } from '../../transport/payload.js';
import { concat } from '../../transport/run.js';
import { FrameReader, frameHeader } from '../../transport/webtransport/framing.js';
import { webTransportWire } from '../../transport/webtransport/wire.js';
import { Slice } from '../../types/slice.js';
import { decodePacket, type Packet } from '../packets.js';
import { socketWire } from '../wires.js';

const MARK = Buffer.from(frameHeader(0, false));

const markedWire: Wire = {
  encode(message) {
    const { bytes, size } = webTransportWire.encode(message);
    return new Frame(concat([MARK, bytes as Buffer | string], MARK.length + size), message);
  },
};

export const tunnelWire = socketWire(webTransportWire, 4, true);
export const uncompressedTunnelWire = socketWire(markedWire, 4, true);

export function bytesOf(packet: Packet): Buffer {
  // Protocol 3 lets a client send any packet as binary. Protocol 4 would take each for a message.
  const asText = packet.type !== 'message' && packet.data instanceof Buffer;
  const { bytes, size } = tunnelWire.frame(asText ? { ...packet, data: String(packet.data) } : packet);
  return concat([bytes as Buffer | string], size);
}

/** Finds the packets in a tunnel's data. Their size was checked by the node that sent them. */
export class PacketReader {
  /** Whether the packet that `next` gave last may be compressed. */
  compress = true;
  readonly #chunks = new Slice<Buffer>();
  readonly #frames = new FrameReader(Infinity);
  #marked = false;

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
  }

  next(): Packet | undefined {
    for (;;) {
      const frame = this.#frames.next();
      if (!frame) {
        const chunk = this.#chunks.shift();
        if (!chunk) return undefined;
        this.#frames.push(chunk);
      } else if (!frame.binary && frame.bytes.length === 0) {
        this.#marked = true;
      } else {
        const bytes = bufferOf(frame.bytes);
        this.compress = !this.#marked;
        this.#marked = false;
        return decodePacket(frame.binary ? bytes : bytes.toString(), 4);
      }
    }
  }
}
