import { quote, TidewireError } from '../types/errors.js';
import { ownString } from '../types/own-string.js';
import type { Position } from './broker.js';
import { hashTopic } from './topics.js';

// Format 1: "1", then ".<topic hash>.<epoch>.<offset>" for each topic in sorted order, numbers in base 36.
const VERSION = '1';
const FORMAT = /^1(?:\.[0-9a-z]{1,7}\.[\w-]{1,64}\.[0-9a-z]{1,10}){1,100}$/;

/** Writes and reads the cursors of one sorted list of topics. */
export class CursorCodec {
  readonly #tags: string[];

  constructor(topics: readonly string[]) {
    this.#tags = topics.map((topic) => hashTopic(topic).toString(36));
  }

  format(positions: readonly Position[]): string {
    let cursor = VERSION;
    for (let i = 0; i < positions.length; i++) {
      const { epoch, offset } = positions[i] as Position;
      cursor += `.${this.#tags[i] as string}.${epoch}.${offset.toString(36)}`;
    }
    return cursor;
  }

  /** A position for each topic, or `undefined` where the cursor does not cover it. */
  parse(cursor: string): (Position | undefined)[] {
    const fields = cursor.split('.');
    const found: (Position | undefined)[] = this.#tags.map(() => undefined);
    for (let i = 1; i < fields.length; i += 3) {
      const [tag, epoch, offset] = fields.slice(i, i + 3) as [string, string, string];
      const index = this.#tags.findIndex((own, at) => own === tag && !found[at]);
      if (index >= 0) found[index] = { epoch: ownString(epoch), offset: parseInt(offset, 36) };
    }
    return found;
  }
}

export function isCursor(text: string): boolean {
  return FORMAT.test(text);
}

export function checkCursor(cursor: unknown): void {
  if (typeof cursor === 'string' && isCursor(cursor)) return;
  const given = typeof cursor === 'string' ? quote(cursor) : `A ${typeof cursor}`;
  throw new TidewireError(
    'ERR_INVALID_CURSOR',
    `${given} is not a cursor; use a "cursor" or an "id" that the server gave out`,
  );
}
