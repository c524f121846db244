import type { CloseReason } from '../transport/close-reasons.js';
import { pongFor } from '../transport/websocket/connection.js';
import { plainWire } from '../transport/websocket/wires.js';
import { toError } from '../types/errors.js';
import { Channel } from './channel.js';
import { decodePacket, type Packet } from './packets.js';
import { socketWire, type PacketWire } from './wires.js';

/** A channel on a transport that has messages of its own, one for each packet. */
export abstract class MessageChannel extends Channel {
  get reading(): boolean {
    return this.outbox.congested;
  }

  abandon(reason: CloseReason): void {
    if (reason.code === 1006) this.stalled(reason);
    else this.closeWith(reason);
  }

  override received(data: string | Buffer): void {
    if (!this.admits()) return;
    let packet: Packet | undefined;
    try {
      packet = decodePacket(data, this.protocol);
      this.owner?.packet(packet);
    } catch (error) {
      if (packet) this.fault(toError(error));
      else this.owner?.malformed(toError(error));
    }
  }

  protected get ready(): boolean {
    return !this.outbox.congested;
  }
}

export class WebSocketChannel extends MessageChannel {
  get name(): 'websocket' {
    return 'websocket';
  }

  pinged(payload: Buffer): void {
    this.control(pongFor(payload));
  }

  protected wireFor(compress: boolean): PacketWire {
    return compress ? this.wire : socketWire(plainWire, this.protocol, this.binary);
  }
}

export class WebTransportChannel extends MessageChannel {
  get name(): 'webtransport' {
    return 'webtransport';
  }

  protected wireFor(): PacketWire {
    return this.wire;
  }
}
