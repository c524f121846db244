import type { Relay } from './relay.js';

/** A place in a topic. Offsets only grow within an epoch, and need not be consecutive. */
export interface Position {
  /** Names one unbroken history. Letters, digits, `_` and `-`. */
  readonly epoch: string;
  readonly offset: number;
}

/** A published message, at its position. */
export interface Entry extends Position {
  readonly topic: string;
  readonly data: string | Buffer;
  /** Milliseconds since 1970, never falling within a topic. Replay merges topics by it, then by offset. */
  readonly time: number;
  /** The id of the subscriber that must not get it. */
  readonly except: string | undefined;
}

export interface Page {
  /** Whether entries after the asked position may be lost. */
  readonly gap: boolean;
  /** The position that `entries` follow: the asked one, unless there is a gap. */
  readonly from: Position;
  readonly entries: readonly Entry[];
  /** The topic's end if `entries` reach it, and `undefined` if there are more. */
  readonly head: Position | undefined;
}

/** A page stops at either bound, but holds at least one entry if there is one. */
export interface PageLimit {
  readonly count: number;
  readonly bytes: number;
}

/** What a topic keeps for subscribers that resume. The oldest messages go first. */
export interface HistoryLimits {
  /** Messages in each topic. Default 1,000. */
  readonly count: number;
  /** Payload bytes in each topic. Default 32 MiB. */
  readonly bytes: number;
  /** Milliseconds that a message is kept. Default 10 minutes. */
  readonly age: number;
  /** The memory of all topics together. Default 256 MiB, or a quarter of the heap's limit if that is less. */
  readonly totalBytes: number;
}

/** How long a publish with an `idempotencyKey` is known again. The oldest keys go first. */
export interface IdempotencyLimits {
  /** Milliseconds. Default 5 minutes. */
  readonly age: number;
  /** Keys: in all topics together in memory, and in each topic on Redis. Default 100,000. */
  readonly count: number;
}

/** `connecting` comes only at the start. */
export type BrokerState = 'connecting' | 'ready' | 'unavailable';

/** None of these throws. */
export interface TopicListener {
  /** Comes first: every entry after `head` will follow. A later call means that entries before it were lost. */
  start(topic: string, head: Position): void;
  entry(entry: Entry): void;
  /** The broker cannot serve this listener, now or later. */
  fail(error: Error): void;
}

/** Orders, stores and hands out the messages of one hub. */
export interface Broker {
  /** Carries bytes between the processes that share this broker. */
  readonly relay?: Relay;
  /** Called once, first. A `count` of 0 means no history. A broker is `ready` unless it tells `onState` otherwise. */
  open(
    history: HistoryLimits,
    idempotency: IdempotencyLimits,
    onState: (state: BrokerState, error?: Error) => void,
  ): void;
  /**
   * Resolves when the message has its place. The broker may keep `data`; nobody changes it. A `key` is short, and
   * differs between topics: if it is known, nothing is published and the first message's position is the result.
   */
  publish(topic: string, data: string | Buffer, except: string | undefined, key?: string): Promise<Position>;
  /**
   * Reads the entries after a position, in a topic that has a listener. It resolves only after the topic's
   * listeners were handed everything up to the page's `head`: that is what joins replay to live messages.
   */
  read(topic: string, after: Position, limit: PageLimit): Promise<Page>;
  listen(topic: string, listener: TopicListener): void;
  unlisten(topic: string, listener: TopicListener): void;
  close(): Promise<void>;
}
