import { queueSharedMicrotask } from '../types/scheduling.js';
import type { Relay, RelayListener } from './relay.js';

/** A relay within one process. As over a network, the bytes are copied and arrive after `send` has returned. */
export class MemoryRelay implements Relay {
  readonly #addresses = new Map<string, Set<{ listener: RelayListener }>>();

  listen(address: string, listener: RelayListener): Promise<() => void> {
    const member = { listener };
    const members = this.#addresses.get(address) ?? new Set();
    this.#addresses.set(address, members.add(member));
    return Promise.resolve(() => {
      if (members.delete(member) && members.size === 0) this.#addresses.delete(address);
    });
  }

  send(address: string, data: Buffer): Promise<boolean> {
    const members = this.#addresses.get(address);
    if (!members) return Promise.resolve(false);
    const copy = Buffer.from(data);
    queueSharedMicrotask(() => {
      for (const { listener } of members) listener.message(copy);
    });
    return Promise.resolve(true);
  }
}
