import { getHeapStatistics } from 'node:v8';

import { knownOptions, MAX_DELAY, wholeNumber } from '../types/checks.js';
import { stringBytes } from '../types/own-string.js';
import { clearSharedTimeout, setSharedTimeout } from '../types/scheduling.js';
import { Slice } from '../types/slice.js';
import type { Entry, HistoryLimits, PageLimit } from './broker.js';

/** What a kept message, the Buffer of a binary one, and a topic that keeps any cost beside their contents. */
const [MESSAGE_OVERHEAD, BUFFER_OVERHEAD, TOPIC_OVERHEAD] = [280, 300, 400];
const HISTORY: HistoryLimits = {
  count: 1000,
  bytes: 32 * 2 ** 20,
  age: 600_000,
  // Text is kept on the heap, which the rest of the process needs too.
  totalBytes: Math.min(256 * 2 ** 20, Math.floor(getHeapStatistics().heap_size_limit / 4)),
};

export function historyLimits(history: boolean | number | Partial<HistoryLimits>): HistoryLimits {
  const given =
    typeof history === 'object'
      ? history
      : history === true
        ? {}
        : { count: history === false ? 0 : history };
  knownOptions('history', given, Object.keys(HISTORY));
  return {
    count: wholeNumber('history.count', given.count ?? HISTORY.count, 0),
    bytes: wholeNumber('history.bytes', given.bytes ?? HISTORY.bytes, 1),
    age: wholeNumber('history.age', given.age ?? HISTORY.age, 1, MAX_DELAY),
    totalBytes: wholeNumber('history.totalBytes', given.totalBytes ?? HISTORY.totalBytes, 1),
  };
}

interface Kept {
  readonly entry: Entry;
  readonly bytes: number;
  /** The memory that it takes. */
  readonly cost: number;
  readonly log: TopicLog;
  older: Kept | undefined;
  newer: Kept | undefined;
}

/** The kept messages of one topic. */
export class TopicLog {
  readonly topic: string;
  readonly kept = new Slice<Kept>();
  bytes = 0;
  /** No entry after this offset is missing. */
  lost: number;
  hadListener = false;

  constructor(topic: string, lost: number) {
    this.topic = topic;
    this.lost = lost;
  }

  /** The entries after an offset, and whether they reach the end. */
  after(offset: number, limit: PageLimit): { entries: Entry[]; complete: boolean } {
    let index = 0;
    for (let end = this.kept.length; index < end;) {
      const middle = (index + end) >>> 1;
      if (this.kept.get(middle).entry.offset > offset) end = middle;
      else index = middle + 1;
    }
    const entries: Entry[] = [];
    for (let bytes = 0; index < this.kept.length && entries.length < limit.count; index++) {
      const kept = this.kept.get(index);
      bytes += kept.bytes;
      if (bytes > limit.bytes && entries.length > 0) break;
      entries.push(kept.entry);
    }
    return { entries, complete: index === this.kept.length };
  }
}

/** Holds the logs of all topics to their limits. One list, oldest first, runs through all of them. */
export class History {
  readonly #limits: HistoryLimits;
  readonly #emptied: (log: TopicLog) => void;
  #oldest: Kept | undefined;
  #newest: Kept | undefined;
  #total = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(limits: HistoryLimits, emptied: (log: TopicLog) => void) {
    this.#limits = limits;
    this.#emptied = emptied;
  }

  append(log: TopicLog, entry: Entry): void {
    const { count, bytes, totalBytes } = this.#limits;
    if (count === 0) {
      log.lost = entry.offset;
      return this.#emptied(log);
    }
    const kept: Kept = {
      entry,
      bytes: Buffer.byteLength(entry.data),
      cost: costOf(entry),
      log,
      older: this.#newest,
      newer: undefined,
    };
    if (this.#newest) this.#newest.newer = kept;
    else this.#oldest = kept;
    this.#newest = kept;
    if (log.kept.push(kept) === 1) this.#total += TOPIC_OVERHEAD;
    log.bytes += kept.bytes;
    this.#total += kept.cost;

    while (log.kept.length > count || log.bytes > bytes) this.#evict(log);
    while (this.#oldest && this.#total > totalBytes) this.#evict(this.#oldest.log);
    this.#arm();
  }

  expire(): void {
    const cutoff = Date.now() - this.#limits.age;
    while (this.#oldest && this.#oldest.entry.time <= cutoff) this.#evict(this.#oldest.log);
  }

  close(): void {
    clearSharedTimeout(this.#timer);
    this.#oldest = this.#newest = this.#timer = undefined;
  }

  /** Reads expire for themselves; the timer only frees memory, so it need not be prompt. */
  #arm(): void {
    if (this.#timer || !this.#oldest) return;
    const { age } = this.#limits;
    const delay = Math.min(Math.max(this.#oldest.entry.time + age - Date.now(), 1000), age);
    this.#timer = setSharedTimeout(() => {
      this.#timer = undefined;
      this.expire();
      this.#arm();
    }, delay).unref();
  }

  #evict(log: TopicLog): void {
    const kept = log.kept.shift() as Kept;
    if (kept.older) kept.older.newer = kept.newer;
    else this.#oldest = kept.newer;
    if (kept.newer) kept.newer.older = kept.older;
    else this.#newest = kept.older;
    log.bytes -= kept.bytes;
    log.lost = kept.entry.offset;
    this.#total -= kept.cost;
    if (log.kept.length > 0) return;
    this.#total -= TOPIC_OVERHEAD;
    this.#emptied(log);
  }
}

function costOf({ data, topic, except = '' }: Entry): number {
  const payload = typeof data === 'string' ? stringBytes(data) : data.length + BUFFER_OVERHEAD;
  return payload + stringBytes(topic) + stringBytes(except) + MESSAGE_OVERHEAD;
}
