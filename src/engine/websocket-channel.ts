import type { CloseReason } from '../transport/close-reasons.js';
import { pongFor } from '../transport/websocket/connection.js';
import { plainWire } from '../transport/websocket/wires.js';
import { toError } from '../types/errors.js';
import { Channel } from './channel.js';
import { decodePacket, type Packet } from './packets.js';
import { socketWire, type PacketWire } from './wires.js';

export class WebSocketChannel extends Channel {
  get name(): 'websocket' {
    return 'websocket';
  }

  get reading(): boolean {
    return this.outbox.congested;
  }

  protected get ready(): boolean {
    return !this.outbox.congested;
  }

  abandon(reason: CloseReason): void {
    if (reason.code === 1006) this.stalled(reason);
    else this.closeWith(reason);
  }

  pinged(payload: Buffer): void {
    this.control(pongFor(payload));
  }

  override received(data: string | Buffer): void {
    let packet: Packet | undefined;
    try {
      packet = decodePacket(data, this.protocol);
      this.owner?.packet(packet);
    } catch (error) {
      if (packet) this.fault(toError(error));
      else this.owner?.malformed(toError(error));
    }
  }

  protected wireFor(compress: boolean): PacketWire {
    return compress ? this.wire : socketWire(plainWire, this.protocol, this.binary);
  }
}
