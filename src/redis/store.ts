import type { Entry, HistoryLimits, IdempotencyLimits, Page, PageLimit, Position } from '../hub/broker.js';
import { noop } from '../types/checks.js';
import { setSharedImmediate } from '../types/scheduling.js';
import { Slice } from '../types/slice.js';
import type { RedisClient } from './client/client.js';
import { unavailable } from './client/errors.js';
import { turnIsSpent } from './client/pace.js';
import { topicKeys } from './layout.js';
import { decodeRecord, encodeRecord } from './record.js';
import { FORGET, PUBLISH, READ } from './scripts.js';

/** Pages that are asked for at once. Redis holds each answer in memory until it is taken. */
const MAX_READING = 64;

/** The topics as Redis keeps them. */
export class TopicStore {
  /** Milliseconds that a topic's head outlives its last use. */
  readonly ttl: number;
  readonly #client: RedisClient;
  readonly #history: HistoryLimits;
  readonly #idempotency: IdempotencyLimits;
  /** Reads that wait their turn. Only these can be shared: one that was sent may be older than its second caller. */
  readonly #unsent = new Map<string, Promise<Page>>();
  readonly #turns = new Slice<() => void>();
  #reading = 0;

  constructor(client: RedisClient, history: HistoryLimits, idempotency: IdempotencyLimits, ttl: number) {
    this.ttl = Math.max(ttl, history.count > 0 ? history.age : 0);
    this.#client = client;
    this.#history = history;
    this.#idempotency = idempotency;
  }

  async publish(
    topic: string,
    data: string | Buffer,
    except: string | undefined,
    key = '',
  ): Promise<Position> {
    const { age, count, bytes } = this.#history;
    const [epoch, offset] = (await this.#client.run(PUBLISH, topicKeys(this.#client.settings, topic), [
      ...[this.ttl, age, count, bytes],
      ...[encodeRecord(data, except), Buffer.byteLength(data)],
      ...[key, this.#idempotency.age, this.#idempotency.count],
    ])) as [Buffer, number];
    return { epoch: epoch.toString(), offset };
  }

  /** The topic's end. As any read, it makes the head if there is none, and renews its life. */
  async head(topic: string): Promise<Position> {
    return (await this.#read(topic, { epoch: '', offset: 0 }, { count: 0, bytes: 0 })).from;
  }

  read(topic: string, after: Position, limit: PageLimit): Promise<Page> {
    const name = `${after.epoch} ${after.offset} ${limit.count} ${limit.bytes} ${topic}`;
    let page = this.#unsent.get(name);
    if (page) return page;
    const { maxPending } = this.#client.settings;
    if (this.#unsent.size >= maxPending)
      return Promise.reject(unavailable(`${maxPending} reads wait their turn (maxPending)`));
    page = this.#turn()
      .then(() => {
        this.#unsent.delete(name);
        return this.#read(topic, after, limit);
      })
      .finally(() => this.#passTurn());
    this.#unsent.set(name, page);
    return page;
  }

  /** If this fails, the head expires in its time. */
  forget(topic: string): void {
    this.#client.run(FORGET, topicKeys(this.#client.settings, topic), []).catch(noop);
  }

  #turn(): Promise<void> {
    if (this.#reading++ < MAX_READING) return Promise.resolve();
    return new Promise((resolve) => this.#turns.push(resolve));
  }

  #passTurn(): void {
    const next = this.#reading-- > MAX_READING ? this.#turns.shift() : undefined;
    // While Redis is down each read fails at once, so the whole queue would run without a break.
    if (next && turnIsSpent()) setSharedImmediate(next);
    else next?.();
  }

  async #read(topic: string, after: Position, { count, bytes }: PageLimit): Promise<Page> {
    const keys = topicKeys(this.#client.settings, topic);
    const args = [this.ttl, this.#history.age, after.epoch, after.offset, count, bytes];
    const [name, end, start, ...rest] = (await this.#client.run(READ, keys, args)) as [
      Buffer,
      number,
      number,
    ];
    const epoch = name.toString();
    const entries: Entry[] = [];
    let offset = start;
    for (let i = 0, fields = rest as unknown[]; i < fields.length; i += 2) {
      const previous = offset;
      offset = fields[i] as number;
      entries.push(decodeRecord(topic, { epoch, offset }, previous, fields[i + 1] as Buffer));
    }
    return {
      gap: epoch !== after.epoch || start !== after.offset,
      from: { epoch, offset: start },
      entries,
      head: offset === end ? { epoch, offset } : undefined,
    };
  }
}
