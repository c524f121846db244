import type { Limits } from '../../server/options.js';
import type { CloseReason } from '../../transport/close-reasons.js';
import { WRITE_SIZE } from '../../transport/limits.js';
import { queueSharedMicrotask } from '../../types/scheduling.js';
import type { Channel, ChannelOwner } from '../channel.js';
import type { Packet } from '../packets.js';
import { joinParts } from '../poll-body.js';
import { PACKETS_PER_TURN } from '../turns.js';
import type { Note } from './notes.js';
import { bytesOf, PacketReader } from './packet-stream.js';
import { reasonOf, type Break, type Tunnel, type TunnelEnd } from './tunnel.js';

/**
 * On the forwarder: joins a client's socket to its tunnel. The channel is given packets only while it has none
 * waiting, so a slow reader's queue grows on the owner, where the application and the cap see it.
 */
export class Bridge implements ChannelOwner, TunnelEnd {
  readonly #channel: Channel;
  readonly #tunnel: Tunnel;
  readonly #limits: Limits;
  readonly #reader = new PacketReader();
  /** The packets of one read leave together, so that tiny ones do not cost an object each on their way. */
  readonly #incoming: Buffer[] = [];
  #garbled = false;
  /** The channel's queue when it was last looked at. */
  #level = 0;
  /** The close that follows the packets which are still here. */
  #farewell: CloseReason | undefined;

  constructor(channel: Channel, tunnel: Tunnel, limits: Limits) {
    this.#channel = channel;
    this.#tunnel = tunnel;
    this.#limits = limits;
    channel.owner = tunnel.end = this;
    this.#listen();
  }

  packet(packet: Packet): void {
    if (!this.#garbled && this.#incoming.push(bytesOf(packet)) === 1)
      queueSharedMicrotask(() => this.#pass());
  }

  malformed({ message }: Error): void {
    if (this.#garbled) return;
    this.#garbled = true;
    this.#pass();
    this.#tunnel.send({ is: 'malformed', message });
  }

  /** The heartbeat is the owner's. It cannot see a message that is partly here, or a download that goes on. */
  onTimeout(active: boolean): void {
    if (active || this.#channel.reading) this.#tunnel.send({ is: 'heard' });
    this.#listen();
  }

  flushed(): void {
    // Within one large message, this is all that shows the owner that the client is reading.
    this.#tunnel.credit(this.#level - this.#channel.bufferedAmount);
    this.#feed();
  }

  lost(reason: CloseReason): void {
    this.#pass();
    this.#tunnel.close({ is: 'close', reason });
  }

  data(bytes: Buffer): void {
    this.#reader.push(bytes);
    this.#feed();
  }

  note(note: Note): void {
    if (note.is === 'cut') this.#channel.abort(note.reason);
    else if (note.is === 'close') this.#closeAfterPackets(note.reason);
  }

  sent(): void {
    this.#channel.resume();
  }

  broken(cause: Break): void {
    this.#closeAfterPackets(reasonOf(cause));
  }

  #pass(): void {
    if (this.#incoming.length === 0) return;
    this.#listen();
    if (!this.#tunnel.write(joinParts(this.#incoming.splice(0)))) this.#channel.pause();
  }

  #listen(): void {
    this.#channel.expect(this.#limits.heartbeatTimeout / 4);
  }

  #closeAfterPackets(reason: CloseReason): void {
    this.#farewell = reason;
    this.#feed();
  }

  #feed(): void {
    const channel = this.#channel;
    const batch = Math.min(WRITE_SIZE, this.#limits.maxBurstSize / 2);
    for (let count = 0; channel.readyState === 'open'; count++) {
      if (count === PACKETS_PER_TURN || channel.reading || channel.bufferedAmount >= batch) {
        channel.watch();
        break;
      }
      const packet = this.#reader.next();
      if (!packet) {
        if (this.#farewell) channel.closeWith(this.#farewell);
        else this.#tunnel.consumed();
        break;
      }
      if (packet.type === 'message') channel.message(packet.data ?? '', this.#reader.compress);
      else channel.packet(packet);
    }
    this.#level = channel.bufferedAmount;
  }
}
