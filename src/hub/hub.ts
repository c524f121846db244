import { requireView, type Payload } from '../transport/payload.js';
import { SseConn } from '../transport/stream/sse.js';
import { knownOptions, MAX_DELAY, noop, wholeNumber } from '../types/checks.js';
import { TidewireError, toError } from '../types/errors.js';
import { ownString } from '../types/own-string.js';
import { ReportingEmitter } from '../types/reporting-emitter.js';
import type { Broker, BrokerState, HistoryLimits, IdempotencyLimits } from './broker.js';
import { checkCursor, CursorCodec, isCursor } from './cursor.js';
import type { Batch } from './envelope.js';
import { Feed, type FeedOwner } from './feed.js';
import { historyLimits } from './history.js';
import { digestKey, idempotencyLimits } from './idempotency.js';
import { signalOf, type ReadOptions } from './long-poll.js';
import { MemoryBroker } from './memory-broker.js';
import { OutageFilter } from './outage-filter.js';
import { Reading } from './reading.js';
import { RecentAnswers } from './recent-answers.js';
import { StartGate } from './start-gate.js';
import {
  FeedSubscription,
  type SubscribeOptions,
  type Subscriber,
  type Subscription,
  type SubscriptionOwner,
} from './subscription.js';
import { checkTopic, listKey, topicList } from './topics.js';

export interface HubOptions {
  /** Keeps messages for subscribers that resume: `true`, a count for each topic, or limits. Off by default. */
  history?: boolean | number | Partial<HistoryLimits>;
  /** How long, and how many, idempotency keys are remembered. */
  idempotency?: Partial<IdempotencyLimits>;
  /** Default: a {@link MemoryBroker}. The hub closes it. */
  broker?: Broker;
}

export interface PublishOptions {
  /** The subscriber that does not get the message, usually its sender. */
  except?: Pick<Subscriber, 'id'>;
  /** Makes a retry safe: a repeat in the same topic publishes nothing, and resolves to the first id. */
  idempotencyKey?: string | undefined;
}

export type HubState = BrokerState | 'closed';

/** Counts of this hub alone, whatever others share its broker. */
export interface HubStats {
  /** Topics that have a subscription or a read. */
  readonly topics: number;
  readonly subscriptions: number;
  /** Reads that have not been answered yet. */
  readonly reads: number;
  /** Publishes that have resolved, repeats of an idempotency key included. */
  readonly published: number;
}

export interface HubEvents {
  /**
   * A publish failed, a subscription did, or the broker is unavailable, which is told at most every 10 seconds of an
   * outage. With no listener it is written to the console.
   */
  error: [error: Error];
  /** `state` has changed. `unavailable` comes with its cause. */
  state: [state: HubState, error: Error | undefined];
}

const READ_OPTIONS = ['after', 'wait', 'limit', 'signal'];
const PUBLISH_OPTIONS = ['except', 'idempotencyKey'];

/**
 * Topics: publish once, and every subscriber gets the message, in the same order.
 *
 * @example
 * const hub = new Hub({ history: 100 });
 * app.ws('/live', {
 *   open: (conn) => hub.subscribe('lobby', conn),
 *   message: (conn, data) => hub.publish('lobby', data, { except: conn }),
 * });
 */
export class Hub extends ReportingEmitter<HubEvents> {
  readonly #broker: Broker;
  readonly #feeds = new Map<string, Feed>();
  readonly #members = new Map<Subscriber, FeedSubscription[]>();
  readonly #resumed = new WeakMap<Subscriber, string[]>();
  /** How many feeds have each topic. */
  readonly #topics = new Map<string, number>();
  readonly #gate = new StartGate();
  readonly #answers = new RecentAnswers();
  readonly #outages = new OutageFilter();
  readonly #owner: SubscriptionOwner & FeedOwner = {
    removed: (subscription) => this.#removed(subscription),
    report: (error) => this.#report(error),
    starting: (feed, start) => this.#gate.expect(feed.topics, start),
    retired: (feed) => this.#retired(feed),
  };
  /** One listener for all subscribers; an emitter passes itself as `this`. */
  readonly #onClose = ((hub: Hub) =>
    function (this: Subscriber): void {
      hub.unsubscribeAll(this);
    })(this);
  #state: HubState = 'ready';
  /** Resolves at the next change of state. */
  #change: Promise<void> | undefined;
  #onChange: (() => void) | undefined;
  #subscriptions = 0;
  #reads = 0;
  #published = 0;
  #closing: Promise<void> | undefined;

  constructor(options: HubOptions = {}) {
    super();
    knownOptions('Hub', options, ['history', 'idempotency', 'broker']);
    this.#broker = options.broker ?? new MemoryBroker();
    this.#broker.open(
      historyLimits(options.history ?? false),
      idempotencyLimits(options.idempotency),
      (state, error) => this.#enter(state, error),
    );
  }

  /** `ready` while the broker can serve every topic. */
  get state(): HubState {
    return this.#state;
  }

  get stats(): HubStats {
    return {
      topics: this.#topics.size,
      subscriptions: this.#subscriptions,
      reads: this.#reads,
      published: this.#published,
    };
  }

  /**
   * Resolves when `state` is `ready`, however long that takes.
   *
   * @throws `ERR_HUB_CLOSED`
   */
  async ready(): Promise<void> {
    while (this.#state !== 'ready') {
      this.#checkOpen();
      await (this.#change ??= new Promise((resolve) => (this.#onChange = resolve)));
    }
  }

  /**
   * Publishes a message, and resolves to its id. Bytes are copied. A failure also goes to the `error` event,
   * so the promise may be ignored.
   */
  publish(topic: string, data: Payload, options?: PublishOptions): Promise<string> {
    const published = this.#publish(topic, data, options);
    published.then(noop, (error: unknown) => this.#report(toError(error)));
    return published;
  }

  /**
   * Sends the topics' messages to a subscriber, until it closes or unsubscribes. Several topics share one
   * cursor. Subscribing again to the same topics changes nothing, and returns the same subscription.
   *
   * @throws `ERR_INVALID_TOPIC`, `ERR_INVALID_CURSOR`, `ERR_HUB_CLOSED`
   */
  subscribe(
    topics: string | readonly string[],
    subscriber: Subscriber,
    options: SubscribeOptions = {},
  ): Subscription {
    knownOptions('subscribe', options, ['after', 'envelope', 'onGap']);
    const own = this.#members.get(subscriber);
    const feed = this.#feedFor(topics, options.after);
    const existing = own?.find((subscription) => subscription.feed === feed);
    if (existing) return existing;

    const cursor = options.after ?? this.#lastEventId(subscriber, feed.topics);
    // A Last-Event-ID that is not ours covers no topic, which is told as a gap.
    const after = cursor === undefined ? undefined : isCursor(cursor) ? feed.codec.parse(cursor) : [];
    const subscription = new FeedSubscription(this.#owner, feed, subscriber, options, after);
    this.#subscriptions++;
    if (own) own.push(subscription);
    else this.#members.set(subscriber, [subscription]);
    if (!own) subscriber.on('close', this.#onClose);
    feed.join(subscription);
    if (subscriber.readyState === 'closed') subscription.unsubscribe();
    return subscription;
  }

  /** Ends the subscription that was made with these topics, and tells whether there was one. */
  unsubscribe(topics: string | readonly string[], subscriber: Subscriber): boolean {
    const feed = this.#feeds.get(listKey(topicList(topics)));
    const subscription = this.#members.get(subscriber)?.find((own) => own.feed === feed);
    subscription?.unsubscribe();
    return subscription !== undefined;
  }

  /** Ends every subscription of a subscriber. */
  unsubscribeAll(subscriber: Subscriber): void {
    for (const subscription of [...(this.#members.get(subscriber) ?? [])]) subscription.unsubscribe();
  }

  /**
   * A long-poll: the messages after a cursor, waiting for some if there are none.
   *
   * @example
   * app.get('/poll', (ctx) => hub.read('news', { after: ctx.query.get('after'), wait: 25_000, signal: ctx }));
   */
  async read(topics: string | readonly string[], options: ReadOptions = {}): Promise<Batch> {
    knownOptions('read', options, READ_OPTIONS);
    const wait = wholeNumber('wait', options.wait ?? 0, 0, MAX_DELAY);
    const limit = wholeNumber('limit', options.limit ?? 1000, 1);
    const { after } = options;
    // One who does not wait must see all that was published before, on any node, and so asks the broker itself.
    const shares = wait > 0 && after !== undefined && this.#state !== 'closed';
    const name = listKey(topicList(topics));
    const recent = shares ? this.#answers.get(name, after, limit) : undefined;
    if (recent) return recent;
    const { generation } = this.#answers;
    const feed = this.#feedFor(topics, after);
    this.#reads++;
    try {
      const batch = await Reading.read(feed, after, limit, wait, signalOf(options.signal));
      if (shares) this.#answers.set(name, after, limit, batch, generation);
      return batch;
    } finally {
      this.#reads--;
    }
  }

  /** Ends subscriptions and waiting reads, and closes the broker. Connections stay open. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** Throws what `subscribe` and `read` would for these arguments, so that a request can be refused first. */
  static check(topics: string | readonly string[], after?: string): void {
    topicList(topics);
    if (after !== undefined) checkCursor(after);
  }

  async #close(): Promise<void> {
    this.#enter('closed');
    for (const feed of [...this.#feeds.values()]) feed.fail();
    if (this.#gate.last) await this.#gate.last;
    await this.#broker.close();
  }

  async #publish(name: string, data: Payload, options: PublishOptions | undefined): Promise<string> {
    this.#checkOpen();
    const topic = ownString(checkTopic(name));
    if (options) knownOptions('publish', options, PUBLISH_OPTIONS);
    const own = ownCopy(requireView(data));
    const except = options?.except?.id && ownString(options.except.id);
    const key = options?.idempotencyKey === undefined ? undefined : digestKey(topic, options.idempotencyKey);
    this.#answers.clear();
    const position = await (this.#gate.holds(topic)
      ? this.#gate.hold(
          topic,
          Buffer.byteLength(own),
          async () => await this.#broker.publish(topic, own, except, key),
        )
      : this.#broker.publish(topic, own, except, key));
    this.#answers.clear();
    this.#published++;
    return new CursorCodec([topic]).format([position]);
  }

  #enter(state: HubState, error?: Error): void {
    if (state === this.#state || this.#state === 'closed') return;
    this.#state = state;
    this.#onChange?.();
    this.#change = this.#onChange = undefined;
    if (state === 'ready') this.#outages.recovered();
    this.emit('state', state, error);
    if (error) this.#report(error);
  }

  #report(error: Error): void {
    if (this.#outages.admits(error)) this.report(error);
  }

  /** The caller must join the feed that this returns. */
  #feedFor(names: string | readonly string[], after: string | undefined): Feed {
    this.#checkOpen();
    const topics = topicList(names);
    if (after !== undefined) checkCursor(after);
    const key = listKey(topics);
    let feed = this.#feeds.get(key);
    if (feed) return feed;
    this.#feeds.set(ownString(key), (feed = new Feed(topics.map(ownString), this.#broker, this.#owner)));
    for (const topic of feed.topics) this.#topics.set(topic, (this.#topics.get(topic) ?? 0) + 1);
    return feed;
  }

  #retired({ topics }: Feed): void {
    this.#feeds.delete(listKey(topics));
    for (const topic of topics) {
      const feeds = (this.#topics.get(topic) as number) - 1;
      if (feeds > 0) this.#topics.set(topic, feeds);
      else this.#topics.delete(topic);
    }
  }

  /** The header counts once for each topic: a second subscription would otherwise replay the same messages. */
  #lastEventId(subscriber: Subscriber, topics: readonly string[]): string | undefined {
    if (!(subscriber instanceof SseConn) || subscriber.lastEventId === undefined) return undefined;
    const resumed = this.#resumed.get(subscriber) ?? [];
    if (topics.every((topic) => resumed.includes(topic))) return undefined;
    this.#resumed.set(subscriber, [...resumed, ...topics]);
    return subscriber.lastEventId;
  }

  #removed(subscription: FeedSubscription): void {
    const { subscriber } = subscription;
    this.#subscriptions--;
    const own = this.#members.get(subscriber) ?? [];
    own.splice(own.indexOf(subscription), 1);
    if (own.length > 0) return;
    this.#members.delete(subscriber);
    subscriber.off('close', this.#onClose);
  }

  #checkOpen(): void {
    if (this.#state === 'closed') throw new TidewireError('ERR_HUB_CLOSED', 'The hub is closed');
  }
}

/** A copy that keeps nothing else alive: not the request that it came in, nor a slab of Node's buffer pool. */
function ownCopy(data: string | Buffer): string | Buffer {
  if (typeof data === 'string') return ownString(data);
  const copy = Buffer.allocUnsafeSlow(data.length);
  copy.set(data);
  return copy;
}
