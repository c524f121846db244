import { Frame, type PendingBytes } from '../transport/message.js';
import { concat } from '../transport/run.js';
import { queueSharedMicrotask } from '../types/scheduling.js';
import { inLaterTurn } from '../types/turn-budget.js';
import type { Packet } from './packets.js';
import { joinParts } from './poll-body.js';
import { PACKETS_PER_TURN } from './turns.js';
import type { PacketWire } from './wires.js';

/** Frames a long polling queue for another transport, over many turns. `frame` holds its place in the new queue. */
export class Reframing implements PendingBytes {
  readonly frame: Frame;
  readonly #packets: Iterator<Packet, void>;
  readonly #wire: PacketWire;
  readonly #batches: Buffer[] = [];
  #waiter: (() => void) | undefined;

  /** `wire` must not compress. `size` is an estimate of the bytes. */
  constructor(packets: Iterator<Packet, void>, size: number, wire: PacketWire) {
    this.#packets = packets;
    this.#wire = wire;
    this.frame = new Frame(size);
    this.frame.pending = this;
  }

  onReady(waiter: () => void): void {
    this.#waiter = waiter;
    const step = (): void => {
      if (this.frame.pending) this.#frameBatch();
      if (this.frame.pending) inLaterTurn(step);
    };
    inLaterTurn(step);
  }

  resolveNow(): void {
    while (this.frame.pending) this.#frameBatch();
  }

  #frameBatch(): void {
    const parts: (Buffer | string)[] = [];
    let size = 0;
    while (parts.length < PACKETS_PER_TURN) {
      const { value: packet } = this.#packets.next();
      if (!packet) break;
      const frame = this.#wire.frame(packet);
      parts.push(frame.bytes as Buffer | string);
      size += frame.size;
    }
    this.#batches.push(concat(parts, size));
    if (parts.length === PACKETS_PER_TURN) return;
    this.frame.pending = undefined;
    this.frame.bytes = joinParts(this.#batches.splice(0));
    // An outbox that needs the frame now is in the middle of writing, and must not be called back now.
    if (this.#waiter) queueSharedMicrotask(this.#waiter);
  }
}
