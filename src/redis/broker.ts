import type { Relay } from '../hub/relay.js';
import { knownOptions } from '../types/checks.js';
import { Channels } from './client/channels.js';
import { RedisClient } from './client/client.js';
import { REDIS_OPTIONS, settingsOf, type RedisOptions } from './client/settings.js';
import { RedisRelay } from './relay.js';

/** Joins the processes that share a Redis. It connects on first use. */
export class RedisBroker {
  readonly relay: Relay;
  readonly #client: RedisClient;
  readonly #channels: Channels;

  constructor(options: RedisOptions) {
    knownOptions('RedisBroker', options, REDIS_OPTIONS);
    const settings = settingsOf(options);
    const changed = (): void => this.#channels.reconcile();
    this.#client = new RedisClient(settings, changed);
    this.#channels = new Channels(settings, this.#client.topology, changed);
    this.relay = new RedisRelay(this.#client, this.#channels);
  }

  async close(): Promise<void> {
    this.#channels.close();
    await this.#client.close();
  }
}
