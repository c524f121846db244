import { Message } from '../transport/message.js';
import type { Entry } from './broker.js';

/** A published message. Its `id` is the cursor that resumes just after it. */
export interface TopicMessage {
  readonly id: string;
  readonly topic: string;
  readonly data: string | Buffer;
}

/** A {@link TopicMessage} as JSON. */
export interface Envelope {
  id: string;
  topic: string;
  data: string;
  /** Present if the message is binary. */
  encoding?: 'base64';
}

/** Where a subscription goes on from, and whether messages before that may have been missed. */
export interface Notice {
  readonly cursor: string;
  readonly gap: boolean;
  /** Only at a gap: the topics whose messages may have been missed. */
  readonly topics?: readonly string[];
}

/** `gaps` are the topics that have one. */
export function noticeOf(cursor: string, gaps: readonly string[]): Notice {
  return gaps.length === 0 ? { cursor, gap: false } : { cursor, gap: true, topics: gaps };
}

function envelopeOf({ id, topic, data }: TopicMessage): Envelope {
  return typeof data === 'string'
    ? { id, topic, data }
    : { id, topic, data: data.toString('base64'), encoding: 'base64' };
}

/** An entry on its way to subscribers. Each of its two forms is made once, when first needed. */
export class Delivery {
  readonly entry: Entry;
  readonly #id: string;
  #plain: Message | undefined;
  #wrapped: Message | undefined;

  constructor(entry: Entry, id: string) {
    this.entry = entry;
    this.#id = id;
  }

  get plain(): Message {
    return (this.#plain ??= new Message(this.entry.data, this.#id));
  }

  get wrapped(): Message {
    const id = this.#id;
    return (this.#wrapped ??= new Message(JSON.stringify(envelopeOf({ ...this.entry, id })), id));
  }
}

/** The answer of a long-poll. Readers that get the same messages may get the same object. */
export class Batch {
  readonly messages: readonly TopicMessage[];
  /** Pass it as `after` to the next read. */
  readonly cursor: string;
  /** Whether messages between `after` and the first of these may have been missed. */
  readonly gap: boolean;
  /** Only at a gap: the topics that have it. */
  declare readonly topics?: readonly string[];
  #json: string | undefined;

  /** @internal */
  constructor(messages: TopicMessage[], cursor: string, gaps: readonly string[]) {
    this.messages = Object.freeze(messages.map((message) => Object.freeze(message)));
    this.cursor = cursor;
    this.gap = gaps.length > 0;
    if (this.gap) this.topics = gaps;
  }

  /** The JSON text, made once for all readers. */
  get json(): string {
    return (this.#json ??= JSON.stringify(this));
  }

  toJSON(): { messages: Envelope[]; cursor: string; gap: boolean; topics?: readonly string[] } {
    return { messages: this.messages.map(envelopeOf), ...noticeOf(this.cursor, this.topics ?? []) };
  }
}
