import { HttpError } from '../../server/http-error.js';
import { toError } from '../../types/errors.js';
import { withoutContext } from '../../types/scheduling.js';

/** Keys of this age are fetched again, so that one which the provider has withdrawn stops working. */
const REFRESH_AGE = 10 * 60_000;
/** While the provider fails, keys are used up to this age. */
const MAX_AGE = 60 * 60_000;
/** Anyone can send a token that fits no key, so such tokens cause at most one fetch in this time. */
const COOLDOWN = 30_000;
/** One failed fetch may be retried at once. After further ones the wait doubles from the first of these to the second. */
const [MIN_BACKOFF, MAX_BACKOFF] = [1000, 60_000];

export type Report = (error: Error) => void;

/** Decides when a provider's key set is fetched. jose's own cooldown follows only a fetch that succeeded. */
export class RemoteKeySet {
  /** When the keys in use arrived, in milliseconds since 1970. */
  fetchedAt = -Infinity;
  readonly #url: URL;
  readonly #reload: () => Promise<void>;
  #fetching: Promise<void> | undefined;
  /** The outcome of the last fetch, if that failed. */
  #failure: { cause: Error; time: number; backoff: number } | undefined;

  constructor(url: URL, reload: () => Promise<void>) {
    this.#url = url;
    this.#reload = reload;
  }

  /** Resolves once there are keys to use. @throws 503 if there are none. */
  async load(report: Report): Promise<void> {
    if (since(this.fetchedAt) < REFRESH_AGE) return;
    const usable = (): boolean => since(this.fetchedAt) < MAX_AGE;
    const fetching = this.#fetch(report);
    // A provider that has failed may hang again, and nobody waits for that while the old keys will do.
    if (!this.#failure || !usable()) await fetching;
    if (!usable()) throw this.#unavailable();
  }

  /** Looks for new keys, after a token fitted none. @throws 503 if the provider cannot be asked. */
  async refresh(report: Report): Promise<void> {
    if (since(this.fetchedAt) < COOLDOWN) return;
    await this.#fetch(report);
    if (this.#failure) throw this.#unavailable();
  }

  /** Never rejects. A failure is reported once, by the request that began the fetch. */
  async #fetch(report: Report): Promise<void> {
    if (this.#backoffLeft > 0) return;
    // All requests share the fetch, so it must not appear in the trace of the first.
    await (this.#fetching ??= withoutContext(this.#reload).then(
      () => {
        this.#fetching = this.#failure = undefined;
        this.fetchedAt = Date.now();
      },
      (thrown: unknown) => {
        const cause = this.#explain(toError(thrown));
        const backoff = this.#failure ? Math.min(2 * this.#failure.backoff || MIN_BACKOFF, MAX_BACKOFF) : 0;
        this.#fetching = undefined;
        this.#failure = { cause, time: Date.now(), backoff };
        report(cause);
      },
    ));
  }

  get #backoffLeft(): number {
    return this.#failure ? this.#failure.backoff - since(this.#failure.time) : 0;
  }

  /** The query is left out, as it may hold a secret. */
  #explain(cause: Error): Error {
    const { origin, pathname } = this.#url;
    return new Error(`The key set at ${origin}${pathname} could not be fetched: ${cause.message}`, { cause });
  }

  #unavailable(): HttpError {
    return keysUnavailable(this.#failure?.cause, this.#backoffLeft);
  }
}

/** Keys that cannot be had are not the client's fault, and must not make it throw its token away. */
export function keysUnavailable(cause: unknown, retryIn = 0): HttpError {
  return new HttpError(503, 'The keys for tokens cannot be loaded now', {
    headers: { 'retry-after': String(Math.max(Math.ceil(retryIn / 1000), 5)) },
    cause,
  });
}

/** A clock that was set back must not make a wait longer by that step. */
function since(time: number): number {
  return Math.abs(Date.now() - time);
}
