import { stringBytes } from '../types/own-string.js';
import { hashTopic } from './topics.js';

const BUCKETS = 16_384;
/** The memory of one generation of exact marks. There are two. */
const GENERATION_BYTES = 4 * 2 ** 20;
/** What an exact mark costs beside the topic's name. */
const OVERHEAD = 64;

/**
 * The newest lost offset of each topic that the broker has let go, in bounded memory. Topics share marks by hash,
 * which can cause a gap to be told that was none, but never the reverse. A topic whose listener has just left, and may
 * come back, keeps an exact mark if the shared one is already wrong for it.
 */
export class LossMarks {
  #current = new Map<string, number>();
  #previous = new Map<string, number>();
  #bytes = 0;
  #shared: Float64Array | undefined;

  get(topic: string): number {
    return this.#current.get(topic) ?? this.#previous.get(topic) ?? this.#getShared(topic);
  }

  set(topic: string, lost: number, hadListener: boolean): void {
    const exact = this.#current.has(topic) || this.#previous.has(topic);
    if (exact || (hadListener && lost < this.#getShared(topic))) this.#setExact(topic, lost);
    else this.#share(topic, lost);
  }

  #getShared(topic: string): number {
    return this.#shared?.[hashTopic(topic) % BUCKETS] ?? 0;
  }

  #setExact(topic: string, lost: number): void {
    this.#previous.delete(topic);
    if (!this.#current.has(topic)) this.#bytes += stringBytes(topic) + OVERHEAD;
    this.#current.set(topic, lost);
    if (this.#bytes <= GENERATION_BYTES) return;
    for (const [older, offset] of this.#previous) this.#share(older, offset);
    this.#previous = this.#current;
    this.#current = new Map();
    this.#bytes = 0;
  }

  #share(topic: string, lost: number): void {
    if (lost === 0) return;
    const shared = (this.#shared ??= new Float64Array(BUCKETS));
    const bucket = hashTopic(topic) % BUCKETS;
    shared[bucket] = Math.max(shared[bucket] as number, lost);
  }
}
