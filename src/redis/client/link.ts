import { isIP } from 'node:net';

import type { Redis } from 'ioredis';

import { isInstalled, loadPeer, noProvider } from '../../types/load-peer.js';
import { noop } from '../../types/checks.js';
import { fromDriver, replyCode, unavailable } from './errors.js';
import type { Script } from './script.js';
import { splitAddress, type Settings } from './settings.js';

export type Argument = string | number | Buffer;

export interface LinkEvents {
  ready(): void;
  /** Called once, with or without `ready` before it. */
  lost(error: Error): void;
  message?: ((channel: string, data: Buffer) => void) | undefined;
  /** Redis has ended a subscription, or refused one, as it does when the slot has another owner. */
  moved?: ((address: string) => void) | undefined;
}

/** Silence is counted in ticks and not by the clock, so that a stalled event loop is not taken for Redis. */
const TICKS = 4;

export function requireDriver(): void {
  if (!isInstalled('ioredis')) throw noProvider('tidewire/redis needs ioredis. Run: npm install ioredis');
}

/** One connection, used until it breaks. ioredis speaks the protocol, but never queues, resends or reconnects. */
export class Link {
  /** Whether the server is a node of a cluster. */
  clustered = false;
  /** Names this run of the server. It ends in `?` if the data that it took over may lack the latest writes. */
  stamp = '';
  readonly address: string;
  readonly #settings: Settings;
  readonly #events: LinkEvents;
  readonly #scripts = new Set<Script>();
  #redis: Redis | undefined;
  #timer: NodeJS.Timeout | undefined;
  #error: Error | undefined;
  #ready = false;
  #corked = false;
  #unanswered = 0;
  #bytesRead = 0;
  #silence = 0;

  constructor(address: string, settings: Settings, events: LinkEvents) {
    this.address = address;
    this.#settings = settings;
    this.#events = events;
    this.#open().catch((error: unknown) => this.destroy(error));
  }

  /** Strings in the answer are Buffers. The commands of one turn of the event loop share a write. */
  async call(name: string, args: Argument[]): Promise<unknown> {
    const redis = this.#redis as Redis;
    if (!this.#corked) {
      this.#corked = true;
      redis.stream.cork();
      setImmediate(() => {
        this.#corked = false;
        redis.stream.uncork();
      });
    }
    if (this.#unanswered++ === 0) this.#silence = 0;
    try {
      return await redis.callBuffer(name, args);
    } catch (error) {
      const code = replyCode(error);
      if (code === 'NOSCRIPT') this.#scripts.clear();
      // The server was made a replica. Its name may lead to the new primary by now.
      if (code === 'READONLY') this.destroy(error);
      throw this.#error && !code ? this.#error : error;
    } finally {
      this.#unanswered--;
    }
  }

  /** The sharded channels that Redis has confirmed, and not ended since. */
  subscriptions(): Set<string> {
    const subscriber = this.#redis?.condition?.subscriber;
    return new Set(subscriber ? subscriber.channels('ssubscribe') : []);
  }

  /** Has the script in place for the commands that follow. */
  load(script: Script): void {
    if (this.#scripts.has(script)) return;
    this.#scripts.add(script);
    this.call('script', ['load', script.source]).catch(noop);
  }

  destroy(reason: unknown): void {
    if (this.#error) return;
    this.#error = fromDriver(reason, this.address, this.#settings);
    clearInterval(this.#timer);
    this.#redis?.disconnect();
    this.#socket?.destroy();
    this.#events.lost(this.#error);
  }

  /** Missing until ioredis has begun to connect, whatever its types say. */
  get #socket(): Redis['stream'] | undefined {
    return this.#redis?.stream;
  }

  async #open(): Promise<void> {
    const driver = (await loadPeer('ioredis')) as { Redis: typeof Redis };
    if (this.#error) return;
    const { address, username, password, database, tls, timeout } = this.#settings;
    // A cluster names its nodes by IP address, while their certificate is for the name in the URL.
    const name = [this.address, address].map((known) => splitAddress(known).host).find((host) => !isIP(host));
    const redis = (this.#redis = new driver.Redis({
      ...splitAddress(this.address),
      ...(tls && { tls: { servername: name, ...tls } }),
      username,
      password,
      db: database,
      protocol: 3,
      connectionName: 'tidewire',
      lazyConnect: true,
      retryStrategy: null,
      enableOfflineQueue: false,
      autoResendUnfulfilledCommands: false,
      enableReadyCheck: false,
      disableClientInfo: true,
      maintNotifications: 'disabled',
      connectTimeout: 0,
      disconnectTimeout: 0,
    }));
    redis.on('error', (error) => this.destroy(error));
    redis.on('close', () => this.destroy(unavailable('the connection closed', this.address)));
    redis.on('moved', () => this.#events.moved?.(this.address));
    redis.on('smessageBuffer', (channel: Buffer, data: Buffer) => {
      if (!this.#error) this.#events.message?.(channel.toString(), data);
    });
    this.#timer = setInterval(() => this.#tick(), timeout / TICKS).unref();
    await redis.connect();
    this.#inspect(String(await this.call('info', [])));
  }

  #inspect(info: string): void {
    const field = (name: string): string => new RegExp(`^${name}:(.*)`, 'm').exec(info)?.[1] ?? '';
    if (this.#error) return;
    this.clustered = field('cluster_enabled') === '1';
    if (parseInt(field('redis_version')) < 7) throw new Error('version 7 or later is needed');
    if (field('loading') === '1') throw new Error('it is loading its data');
    if (!this.clustered && field('role') === 'slave') throw new Error('it is a replica');
    // A node of a cluster that loaded nothing can have another's keys only from a migration, which loses none.
    const snapshot =
      field('aof_enabled') === '0' && !(this.clustered && field('rdb_last_load_keys_loaded') === '0');
    // A replica gets commands only once it has been promoted, which this connection outlives.
    const promoted = field('role') === 'slave' || /[^0]/.test(field('master_replid2'));
    this.stamp = field('run_id').slice(0, 12) + (snapshot || promoted ? '?' : '');
    this.#ready = true;
    this.#events.ready();
  }

  #tick(): void {
    const bytesRead = this.#socket?.bytesRead ?? 0;
    this.#silence = bytesRead === this.#bytesRead ? this.#silence + 1 : 0;
    this.#bytesRead = bytesRead;
    if (this.#ready && this.#unanswered === 0) {
      if (this.#silence >= TICKS / 2) this.call('ping', []).catch(noop);
    } else if (this.#silence > TICKS) {
      this.destroy(unavailable(`no answer in ${this.#settings.timeout} ms (timeout)`, this.address));
    }
  }
}
