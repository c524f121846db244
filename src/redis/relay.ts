import type { Relay, RelayListener } from '../hub/relay.js';
import { ownString } from '../types/own-string.js';
import { withoutContext } from '../types/scheduling.js';
import type { ChannelListener, Channels } from './client/channels.js';
import type { RedisClient } from './client/client.js';
import { relayChannel } from './layout.js';

interface Member {
  readonly listener: RelayListener;
  joining?: { resolve: () => void; reject: (error: Error) => void } | undefined;
}

/** Those in this process who listen at one address. */
class Mailbox implements ChannelListener {
  readonly #members = new Set<Member>();
  readonly #emptied: () => void;
  #open = false;
  #error: Error | undefined;

  constructor(emptied: () => void) {
    this.#emptied = emptied;
  }

  async join(listener: RelayListener): Promise<() => void> {
    if (this.#error) throw this.#error;
    // It is a member at once, because a message may come in the same read as the confirmation.
    const member: Member = { listener };
    this.#members.add(member);
    if (!this.#open) await new Promise<void>((resolve, reject) => (member.joining = { resolve, reject }));
    return () => this.#leave(member);
  }

  subscribed(): void {
    this.#open = true;
    this.#error = undefined;
    for (const member of this.#members) {
      member.joining?.resolve();
      member.joining = undefined;
    }
  }

  message(data: Buffer): void {
    for (const { listener } of this.#members) withoutContext(() => listener.message(data));
  }

  interrupted(error: Error): void {
    this.#open = false;
    this.#error = error;
    for (const member of this.#members) {
      if (member.joining) {
        member.joining.reject(error);
        this.#leave(member);
      } else {
        withoutContext(() => member.listener.interrupted(error));
      }
    }
  }

  #leave(member: Member): void {
    if (this.#members.delete(member) && this.#members.size === 0) this.#emptied();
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
    const channel = ownString(relayChannel(this.#client.settings, address));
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
