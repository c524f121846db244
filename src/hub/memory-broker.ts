import { randomBytes } from 'node:crypto';

import { Slice } from '../types/slice.js';
import type {
  Broker,
  Entry,
  HistoryLimits,
  IdempotencyLimits,
  Page,
  PageLimit,
  Position,
  TopicListener,
} from './broker.js';
import { History, TopicLog } from './history.js';
import { idempotencyLimits, RecentKeys } from './idempotency.js';
import { LossMarks } from './loss-marks.js';
import { MemoryRelay } from './memory-relay.js';
import type { Relay } from './relay.js';

/**
 * The default broker: one process, nothing on disk. One counter numbers the messages of all topics, so a
 * topic needs no state until it has a listener or a history.
 */
export class MemoryBroker implements Broker {
  readonly relay: Relay = new MemoryRelay();
  readonly #epoch = randomBytes(6).toString('hex');
  readonly #logs = new Map<string, TopicLog>();
  readonly #listeners = new Map<string, Set<TopicListener>>();
  /** Entries not yet handed out. A listener that publishes must not overtake the entry it is handling. */
  readonly #undelivered = new Slice<Entry>();
  readonly #marks = new LossMarks();
  #history!: History;
  #keys!: RecentKeys;
  #offset = 0;
  #time = 0;

  open(history: HistoryLimits, idempotency: IdempotencyLimits = idempotencyLimits()): void {
    this.#keys = new RecentKeys(idempotency);
    this.#history = new History(history, (log) => this.#release(log));
  }

  publish(topic: string, data: string | Buffer, except: string | undefined, key?: string): Promise<Position> {
    const first = key === undefined ? undefined : this.#keys.get(key);
    if (first !== undefined) return Promise.resolve(this.#at(first));
    this.#time = Math.max(this.#time, Date.now());
    const entry: Entry = {
      epoch: this.#epoch,
      offset: ++this.#offset,
      topic,
      data,
      time: this.#time,
      except,
    };
    if (key !== undefined) this.#keys.add(key, entry.offset, entry.time);
    this.#history.append(this.#logOf(topic), entry);
    if (this.#undelivered.push(entry) === 1) this.#deliver();
    return Promise.resolve(entry);
  }

  read(topic: string, after: Position, limit: PageLimit): Promise<Page> {
    this.#history.expire();
    const log = this.#logs.get(topic) ?? this.#newLog(topic);
    const gap = after.epoch !== this.#epoch || after.offset > this.#offset || after.offset < log.lost;
    const from = gap ? this.#at(log.lost) : after;
    const { entries, complete } = log.after(from.offset, limit);
    return Promise.resolve({ gap, from, entries, head: complete ? this.#at(this.#offset) : undefined });
  }

  listen(topic: string, listener: TopicListener): void {
    this.#logOf(topic).hadListener = true;
    this.#listeners.set(topic, (this.#listeners.get(topic) ?? new Set()).add(listener));
    listener.start(topic, this.#at(this.#offset));
  }

  unlisten(topic: string, listener: TopicListener): void {
    const listeners = this.#listeners.get(topic);
    if (!listeners?.delete(listener) || listeners.size > 0) return;
    this.#listeners.delete(topic);
    this.#release(this.#logOf(topic));
  }

  close(): Promise<void> {
    this.#history.close();
    this.#logs.clear();
    this.#listeners.clear();
    return Promise.resolve();
  }

  #deliver(): void {
    for (let entry = this.#undelivered.at(0); entry; entry = this.#undelivered.at(0)) {
      for (const listener of this.#listeners.get(entry.topic) ?? []) listener.entry(entry);
      this.#undelivered.shift();
    }
  }

  #at(offset: number): Position {
    return { epoch: this.#epoch, offset };
  }

  #newLog(topic: string): TopicLog {
    return new TopicLog(topic, this.#marks.get(topic));
  }

  #logOf(topic: string): TopicLog {
    let log = this.#logs.get(topic);
    if (!log) this.#logs.set(topic, (log = this.#newLog(topic)));
    return log;
  }

  #release(log: TopicLog): void {
    if (log.kept.length > 0 || this.#listeners.has(log.topic)) return;
    this.#logs.delete(log.topic);
    this.#marks.set(log.topic, log.lost, log.hadListener);
  }
}
