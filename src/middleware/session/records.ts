import { TidewireError } from '../../types/errors.js';
import { clearSharedTimeout, setSharedTimeout } from '../../types/scheduling.js';
import { digest } from '../digest.js';
import type { SessionStore } from './store.js';

/** Stored as JSON, with `v: 1` in front. `created` is in milliseconds since 1970. */
export interface SessionRecord {
  created: number;
  data: Record<string, unknown>;
}

export interface RecordTerms {
  store: SessionStore;
  idleTimeout: number;
  maxAge: number;
  maxSize: number;
}

/** How many milliseconds a request waits for the write of an earlier one. */
const MAX_WAIT = 5000;

/** Sessions as a store holds them: their keys, their format and their expiry. */
export class Records {
  readonly #terms: RecordTerms;
  /** By secret: the writes that an answer has overtaken. */
  readonly #overtaken = new Map<string, Promise<void>>();

  constructor(terms: RecordTerms) {
    this.#terms = terms;
  }

  /** As `read`, for a new request: it sees what the answers before it have promised. */
  async open(secret: string): Promise<SessionRecord | undefined> {
    await this.#overtaken.get(secret);
    return await this.read(secret);
  }

  /** Has `open` wait for `writes`, which never rejects. */
  overtake(secret: string, writes: Promise<void>): void {
    const all = Promise.all([this.#overtaken.get(secret), writes]);
    const settled = new Promise<void>((resolve) => {
      const end = (): void => {
        clearSharedTimeout(timer);
        if (this.#overtaken.get(secret) === settled) this.#overtaken.delete(secret);
        resolve();
      };
      const timer = setSharedTimeout(end, MAX_WAIT).unref();
      void all.then(end);
    });
    this.#overtaken.set(secret, settled);
  }

  /** A record that cannot be read counts as none. It is left in the store, for a later release may have written it. */
  async read(secret: string): Promise<SessionRecord | undefined> {
    const { store, idleTimeout, maxAge } = this.#terms;
    const record = parse(await store.read(keyOf(secret), Math.min(idleTimeout, maxAge)));
    if (!record || this.#lifeLeft(record.created) > 0) return record;
    await this.delete(secret);
    return undefined;
  }

  async create(secret: string, created: number, json: string): Promise<void> {
    await this.#terms.store.create(keyOf(secret), this.#format(created, json), this.#ttl(created));
  }

  /** False if the session has ended. */
  async update(secret: string, created: number, json: string): Promise<boolean> {
    if (this.#lifeLeft(created) <= 0) return false;
    return await this.#terms.store.update(keyOf(secret), this.#format(created, json), this.#ttl(created));
  }

  async delete(secret: string): Promise<void> {
    await this.#terms.store.delete(keyOf(secret));
  }

  #lifeLeft(created: number): number {
    return created + this.#terms.maxAge - Date.now();
  }

  #ttl(created: number): number {
    return Math.max(Math.min(this.#terms.idleTimeout, this.#lifeLeft(created)), 1);
  }

  #format(created: number, json: string): string {
    const [size, { maxSize }] = [Buffer.byteLength(json), this.#terms];
    if (size <= maxSize) return `{"v":1,"created":${created},"data":${json}}`;
    throw new TidewireError(
      'ERR_INVALID_ARGUMENT',
      `The session has ${size} bytes, over maxSize of ${maxSize}`,
    );
  }
}

export function keyOf(secret: string): string {
  return digest(secret).toString('base64url');
}

function parse(text: string | undefined): SessionRecord | undefined {
  try {
    const { v, created, data } = JSON.parse(text ?? '{}') as Record<string, unknown>;
    const valid = v === 1 && Number.isInteger(created) && data instanceof Object && !Array.isArray(data);
    return valid ? ({ created, data } as SessionRecord) : undefined;
  } catch {
    return undefined;
  }
}
