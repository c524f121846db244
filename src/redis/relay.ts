import type { Relay, RelayListener } from '../hub/relay.js';
import type { ChannelListener, Channels } from './client/channels.js';
import type { RedisClient } from './client/client.js';
import { relayChannel } from './layout.js';

/** Those in this process who listen at one address. */
class Mailbox implements ChannelListener {
  readonly #listeners = new Set<{ listener: RelayListener }>();
  readonly #emptied: () => void;
  #joining: { accept: () => void; reject: (error: Error) => void }[] = [];
  #open = false;
  #error: Error | undefined;

  constructor(emptied: () => void) {
    this.#emptied = emptied;
  }

  join(listener: RelayListener): Promise<() => void> {
    return new Promise((resolve, reject) => {
      const accept = (): void => {
        const member = { listener };
        this.#listeners.add(member);
        resolve(() => {
          if (this.#listeners.delete(member) && this.#listeners.size === 0) this.#emptied();
        });
      };
      if (this.#open) accept();
      else if (this.#error) reject(this.#error);
      else this.#joining.push({ accept, reject });
    });
  }

  subscribed(): void {
    this.#open = true;
    for (const { accept } of this.#joining.splice(0)) accept();
  }

  message(data: Buffer): void {
    // What came in one read with the confirmation is ahead of it here.
    if (!this.#open && !this.#error) this.subscribed();
    for (const { listener } of this.#listeners) listener.message(data);
  }

  interrupted(error: Error): void {
    this.#open = false;
    this.#error = error;
    for (const { reject } of this.#joining.splice(0)) reject(error);
    if (this.#listeners.size === 0) this.#emptied();
    for (const { listener } of this.#listeners) listener.interrupted(error);
  }
}

/** A sharded channel for each address. */
export class RedisRelay implements Relay {
  readonly #client: RedisClient;
  readonly #channels: Channels;
  readonly #mailboxes = new Map<string, Mailbox>();

  constructor(client: RedisClient, channels: Channels) {
    this.#client = client;
    this.#channels = channels;
  }

  listen(address: string, listener: RelayListener): Promise<() => void> {
    const channel = relayChannel(this.#client.settings, address);
    const known = this.#mailboxes.get(channel);
    if (known) return known.join(listener);
    const mailbox = new Mailbox(() => {
      this.#mailboxes.delete(channel);
      void this.#channels.remove(channel);
    });
    const joined = mailbox.join(listener);
    this.#mailboxes.set(channel, mailbox);
    this.#channels.add(channel, mailbox);
    return joined;
  }

  async send(address: string, data: Buffer): Promise<boolean> {
    const channel = relayChannel(this.#client.settings, address);
    return (await this.#client.call(channel, 'spublish', [channel, data])) !== 0;
  }
}
