import type { Entry, Page, PageLimit, Position } from './broker.js';
import { isAfter, type Feed, type Tap } from './feed.js';

/** A stretch of a feed's messages. */
export interface Step {
  /** The topics that lost messages before `from`. */
  gaps: readonly string[];
  from: Position[];
  entries: Entry[];
  /** Whether nothing follows but the feed's live messages from this moment on. */
  caughtUp: boolean;
}

const NO_LIMIT: PageLimit = { count: Infinity, bytes: Infinity };

/**
 * One reader's way from a cursor up to a feed's live messages. The reader opens a tap, awaits `fetch`, and
 * passes both to `take`: what was published during the fetch is in the pages, in the tap, or in both.
 */
export class Replay {
  positions: Position[];
  readonly #feed: Feed;
  /** The topics that the cursor did not cover. They start now. */
  #uncovered: readonly string[];

  /** With no `known` positions it starts at the feed's. */
  constructor(feed: Feed, known: readonly (Position | undefined)[] = feed.positions) {
    this.#feed = feed;
    this.positions = feed.positions.map((now, index) => known[index] ?? now);
    this.#uncovered = feed.topics.filter((_, index) => known[index] === undefined);
  }

  fetch({ count, bytes }: PageLimit): Promise<Page[]> {
    const { topics, broker } = this.#feed;
    const limit = { count, bytes: Math.ceil(bytes / topics.length) };
    return Promise.all(
      topics.map((topic, index) => broker.read(topic, this.positions[index] as Position, limit)),
    );
  }

  /** Moves on through the pages and the tap. With no pages, the tap must follow on from the last step. */
  take(pages: readonly Page[] | undefined, tap: Tap, limit = NO_LIMIT): Step {
    const { topics } = this.#feed;
    const gaps = topics.filter((topic, index) => this.#uncovered.includes(topic) || pages?.[index]?.gap);
    this.#uncovered = [];
    const from = pages?.map((page) => page.from) ?? this.positions;
    const heads = pages?.map((page) => page.head) ?? from;
    const complete = !tap.broken && heads.every((head) => head !== undefined);

    const tapped = tap.entries.splice(0);
    const live = complete
      ? tapped.filter((entry) => isAfter(entry, heads[topics.indexOf(entry.topic)] as Position))
      : [];
    const found = [...merge(pages ?? []), ...live];
    const entries = cut(found, limit);
    const caughtUp = complete && entries.length === found.length;

    const positions = (this.positions = caughtUp ? [...heads] : [...from]);
    for (const { topic, epoch, offset } of caughtUp ? live : entries)
      positions[topics.indexOf(topic)] = { epoch, offset };
    return { gaps, from, entries, caughtUp };
  }

  /** Each entry of a step with its id: the cursor that resumes just after it. */
  *identify({ from, entries }: Step): Generator<[Entry, string]> {
    const { topics, codec } = this.#feed;
    const positions = [...from];
    for (const entry of entries) {
      positions[topics.indexOf(entry.topic)] = entry;
      yield [entry, codec.format(positions)];
    }
  }
}

/** The pages' entries in the order of publication, as far as no later page can hold an earlier one. */
function merge(pages: readonly Page[]): Entry[] {
  const entries = pages.flatMap((page) => page.entries);
  if (pages.length > 1) entries.sort((a, b) => a.time - b.time || a.offset - b.offset);
  const horizons = new Set(pages.map((page) => (page.head ? undefined : page.entries.at(-1))));
  const last = entries.findIndex((entry) => horizons.has(entry));
  return last < 0 ? entries : entries.slice(0, last + 1);
}

function cut(entries: Entry[], limit: PageLimit): Entry[] {
  if (limit === NO_LIMIT) return entries;
  let bytes = 0;
  const over = entries.findIndex((entry, index) => {
    bytes += Buffer.byteLength(entry.data);
    return index > 0 && (index >= limit.count || bytes > limit.bytes);
  });
  return over < 0 ? entries : entries.slice(0, over);
}
