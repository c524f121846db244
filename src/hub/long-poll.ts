import { TidewireError, toError } from '../types/errors.js';
import type { PageLimit, Position } from './broker.js';
import { Batch } from './envelope.js';
import type { Feed, FeedUser, Tap } from './feed.js';
import { Replay, type Step } from './replay.js';

export interface ReadOptions {
  /** The cursor to read on from. Without one, only messages published from now on are returned. */
  after?: string | undefined;
  /** How many milliseconds to wait if there is nothing yet. Default 0. */
  wait?: number;
  /** The most messages in the answer. Default 1,000. An answer also stops at 1 MiB, after its first message. */
  limit?: number;
  /** Ends the wait early. The read then resolves as if the time were up. */
  signal?: AbortSignal | undefined;
}

const MAX_BYTES = 1024 * 1024;

/** One read: what is kept after a cursor, or else what comes next. */
export class LongPoll implements FeedUser {
  readonly result: Promise<Batch>;
  readonly #feed: Feed;
  readonly #after: readonly (Position | undefined)[] | undefined;
  readonly #limit: PageLimit;
  readonly #signal: AbortSignal | undefined;
  readonly #timer: NodeJS.Timeout | undefined;
  #resolve!: (batch: Batch) => void;
  #reject!: (error: Error) => void;
  #tap: Tap | undefined;
  #over: boolean;

  constructor(
    feed: Feed,
    after: readonly (Position | undefined)[] | undefined,
    wait: number,
    count: number,
    signal?: AbortSignal,
  ) {
    this.#feed = feed;
    this.#after = after;
    this.#limit = { count, bytes: MAX_BYTES };
    this.#signal = signal;
    this.#over = wait === 0 || signal?.aborted === true;
    this.result = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    if (this.#over) return;
    this.#timer = setTimeout(this.#stop, wait);
    signal?.addEventListener('abort', this.#stop);
  }

  begin(): void {
    this.#read((this.#tap = this.#feed.tap())).then(
      (batch) => {
        this.#release();
        this.#resolve(batch);
      },
      (error: unknown) => this.end(toError(error)),
    );
  }

  end(error?: Error): void {
    if (!error && this.#tap) return this.#stop();
    this.#release();
    this.#reject(error ?? new TidewireError('ERR_HUB_CLOSED', 'The hub closed before its broker answered'));
  }

  async #read(tap: Tap): Promise<Batch> {
    const replay = new Replay(this.#feed, this.#after);
    for (let fetch = this.#after !== undefined; ; fetch = tap.broken) {
      if (fetch) tap.broken = false;
      const step = replay.take(fetch ? await replay.fetch(this.#limit) : undefined, tap, this.#limit);
      if (step.gap || step.entries.length > 0 || this.#over) return this.#batch(replay, step);
      if (tap.broken) continue;
      await new Promise((resolve) => {
        tap.wake = () => {
          tap.wake = undefined;
          // What else is published in this turn joins the same answer.
          setImmediate(resolve, undefined);
        };
      });
    }
  }

  #batch(replay: Replay, step: Step): Batch {
    const feed = this.#feed;
    const cursor = feed.codec.format(replay.positions);
    const key = `${feed.codec.format(step.from)} ${cursor} ${String(step.gap)}`;
    if (feed.answer?.key === key) return feed.answer.batch;

    const messages = Array.from(replay.identify(step), ([{ topic, data }, id]) => ({
      id,
      topic,
      // A copy, so that a reader cannot change the history.
      data: typeof data === 'string' ? data : Buffer.from(data),
    }));
    if (!feed.answer) setImmediate(() => (feed.answer = undefined));
    feed.answer = { key, batch: new Batch(messages, cursor, step.gap) };
    return feed.answer.batch;
  }

  readonly #stop = (): void => {
    this.#over = true;
    this.#tap?.wake?.();
  };

  #release(): void {
    clearTimeout(this.#timer);
    this.#signal?.removeEventListener('abort', this.#stop);
    if (this.#tap) this.#feed.taps.delete(this.#tap);
    this.#feed.leave(this);
  }
}
