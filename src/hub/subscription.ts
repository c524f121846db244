import { setTimeout as sleep } from 'node:timers/promises';

import type { Burst } from '../transport/burst.js';
import { closeReason, type CloseKind } from '../transport/close-reasons.js';
import { Connection } from '../transport/connection.js';
import type { Lifecycle } from '../transport/lifecycle.js';
import { Message } from '../transport/message.js';
import { idFrame, SseConn } from '../transport/stream/sse.js';
import { guard } from '../types/checks.js';
import { toError } from '../types/errors.js';
import { queueSharedMicrotask } from '../types/scheduling.js';
import { yieldTurn } from '../types/turn-budget.js';
import type { LiveUser } from './audience.js';
import type { PageLimit, Position } from './broker.js';
import { Delivery, noticeOf, type Notice } from './envelope.js';
import type { Feed, FeedUser } from './feed.js';
import { isOutage } from './outage-filter.js';
import { Replay } from './replay.js';

/** A `Connection`, or anything else that can send and that emits `close`, such as an Engine.IO session. */
export interface Subscriber {
  /** What `except` compares. */
  readonly id: string;
  readonly readyState?: string;
  /** Must not change a Buffer that it is given: others get the same one. */
  send(data: string | Buffer): unknown;
  on(event: 'close', listener: () => void): unknown;
  off(event: 'close', listener: () => void): unknown;
  close(): unknown;
  /** Paces a replay, which sends at most one page in each turn of the event loop. */
  drained?(): Promise<unknown>;
}

export interface SubscribeOptions {
  /** The cursor to resume from. On an SSE connection it defaults to the client's `Last-Event-ID`. */
  after?: string | undefined;
  /** Sends each message as JSON `{id, topic, data}`, and `{cursor, gap}` at the start and at any later gap. */
  envelope?: boolean;
  /** Called at a gap, before the messages that follow it. */
  onGap?: (notice: Notice) => unknown;
}

export interface Subscription {
  readonly topics: readonly string[];
  /** Where the subscription started, or `undefined` if it ended before that. Never rejects. */
  readonly ready: Promise<Notice | undefined>;
  unsubscribe(): void;
}

export interface SubscriptionOwner {
  removed(subscription: FeedSubscription): void;
  report(error: Error): void;
}

const PAGE: PageLimit = { count: 1024, bytes: 256 * 1024 };
/** Milliseconds after which a replay asks an unavailable broker again. */
const RETRY = 500;

export class FeedSubscription implements Subscription, FeedUser, LiveUser {
  readonly feed: Feed;
  readonly subscriber: Subscriber;
  readonly #owner: SubscriptionOwner;
  /** Set if the subscriber is a connection, which takes messages that are encoded once for all. */
  readonly #lifecycle: Lifecycle | undefined;
  readonly #envelope: boolean;
  /** A subscriber that works with cursors must not lose a message silently to `slowReader: 'drop'`. */
  readonly #vital: boolean;
  readonly #onGap: SubscribeOptions['onGap'];
  readonly #after: readonly (Position | undefined)[] | undefined;
  #active = true;
  #start: Notice | undefined;
  #waiters: ((start: Notice | undefined) => void)[] | undefined;

  constructor(
    owner: SubscriptionOwner,
    feed: Feed,
    subscriber: Subscriber,
    options: SubscribeOptions,
    after: readonly (Position | undefined)[] | undefined,
  ) {
    this.feed = feed;
    this.subscriber = subscriber;
    this.#owner = owner;
    this.#lifecycle = subscriber instanceof Connection ? subscriber.lifecycle : undefined;
    this.#envelope = options.envelope ?? false;
    this.#vital =
      this.#envelope || after !== undefined || options.onGap !== undefined || subscriber instanceof SseConn;
    this.#onGap = options.onGap;
    this.#after = after;
  }

  get topics(): readonly string[] {
    return [...this.feed.topics];
  }

  get takesBursts(): boolean {
    return this.#lifecycle?.host.dropsMessages === false;
  }

  get ready(): Promise<Notice | undefined> {
    if (this.#start || !this.#active) return Promise.resolve(this.#start);
    return new Promise((resolve) => (this.#waiters ??= []).push(resolve));
  }

  unsubscribe(): void {
    if (!this.#active) return;
    this.#active = false;
    this.#wake();
    this.feed.audience.delete(this);
    this.feed.leave(this);
    this.#owner.removed(this);
  }

  begin(): void {
    if (this.#after) {
      this.#catchUp(new Replay(this.feed, this.#after)).catch((error: unknown) => this.end(toError(error)));
    } else {
      this.feed.audience.add(this);
      this.notify({ cursor: this.feed.cursor, gap: false });
    }
  }

  end(error?: Error): void {
    if (!this.#active) return;
    if (!error) return this.unsubscribe();
    this.#owner.report(error);
    this.#close('broker-error');
  }

  deliver(delivery: Delivery): void {
    const { except } = delivery.entry;
    if (except !== undefined && except === this.subscriber.id) return;
    this.#send(this.#envelope ? delivery.wrapped : delivery.plain);
  }

  deliverBurst(plain: Burst, wrapped: () => Burst): void {
    this.#lifecycle?.sendBurst(this.#envelope ? wrapped() : plain);
  }

  notify(notice: Notice): void {
    this.#start ??= notice;
    this.#wake();
    const sse = this.subscriber instanceof SseConn;
    const { cursor, gap } = notice;
    if (this.#envelope || (sse && gap))
      this.#send(new Message(JSON.stringify(notice), cursor, gap ? 'gap' : 'cursor'));
    else if (sse) this.#lifecycle?.sendFrame(idFrame(cursor));
    if (!gap) return;

    const onGap = this.#onGap;
    if (onGap)
      guard(
        () => onGap(notice),
        (error) => this.#fault(error),
      );
    // With no way to tell of the gap, going on would hide it.
    else if (!this.#envelope && !sse)
      this.#close('history-gap', 'messages after the cursor are no longer kept');
  }

  async #catchUp(replay: Replay): Promise<void> {
    const { feed } = this;
    while (this.#isActive()) {
      const tap = feed.tap();
      let outage = false;
      try {
        const pages = await replay.fetch(PAGE);
        if (!this.#isActive()) return;
        let step = replay.take(pages, tap);
        if (step.gaps.length > 0 || !this.#start)
          this.notify(noticeOf(feed.codec.format(step.from), step.gaps));
        for (;;) {
          for (const [entry, id] of replay.identify(step))
            if (this.#isActive()) this.deliver(new Delivery(entry, id));
          if (!step.caughtUp || tap.entries.length === 0) break;
          // `onGap`, or the subscriber's own `send`, has published.
          step = replay.take(undefined, tap);
        }
        if (step.caughtUp && this.#isActive()) {
          feed.advance(replay.positions);
          feed.audience.add(this);
          return;
        }
      } catch (error) {
        // One who was told that the subscription stands waits for the broker, as the live subscribers do.
        if (!this.#start || !isOutage(error)) throw error;
        outage = true;
      } finally {
        feed.taps.delete(tap);
      }
      await (outage ? sleep(RETRY, undefined, { ref: false }) : this.subscriber.drained?.());
      await yieldTurn();
    }
  }

  /** A method, because the compiler would take a field to be unchanged across the calls that end it. */
  #isActive(): boolean {
    return this.#active;
  }

  #send(message: Message): void {
    if (this.#lifecycle) return void this.#lifecycle.sendMessage(message, this.#vital);
    guard(
      () => this.subscriber.send(message.data),
      (error) => this.#fault(error),
    );
  }

  #fault(error: Error): void {
    this.unsubscribe();
    // This may be inside a `publish`, which must not run the application's listeners.
    queueSharedMicrotask(() => {
      if (this.#lifecycle) this.#lifecycle.fault(error);
      else this.#owner.report(error);
      this.#close('handler-error');
    });
  }

  #close(kind: CloseKind, detail?: string): void {
    this.unsubscribe();
    if (this.#lifecycle) return this.#lifecycle.closeWith(closeReason(kind, detail));
    guard(
      () => this.subscriber.close(),
      (error) => this.#owner.report(error),
    );
  }

  #wake(): void {
    for (const resolve of this.#waiters ?? []) resolve(this.#start);
    this.#waiters = undefined;
  }
}
