import { createHash, timingSafeEqual } from 'node:crypto';

import { HttpError, type HttpContext, type Middleware } from '../../index.js';
import { jwtAuth, type JwtState } from '../../middleware/index.js';
import { hasKey, type Settings } from '../command/settings.js';
import { publicKeyAt } from './keys.js';
import { fits } from './patterns.js';

/** What a request has shown: a token's claims, or the publish key. */
export interface Caller extends Partial<JwtState> {
  keyed?: true;
}

type Context = HttpContext<unknown, Caller>;

const digest = (text: string): Buffer => createHash('sha256').update(text).digest();

/** Who may do what. The publish key may do everything. */
export class Grants {
  readonly #settings: Settings;
  readonly #key: Buffer | undefined;
  readonly #verify: Middleware<Caller, unknown> | undefined;

  constructor(settings: Settings) {
    const { publishKey, jwtSecret, jwtPublicKey } = settings;
    const keys = jwtPublicKey
      ? publicKeyAt(jwtPublicKey)
      : jwtSecret && ({ key: jwtSecret, algorithms: ['HS256'] } as const);
    this.#settings = settings;
    this.#key = publishKey ? digest(publishKey) : undefined;
    this.#verify = keys ? jwtAuth({ ...keys, query: 'token', optional: true, realm: 'tidewire' }) : undefined;
  }

  /** The key is taken from the header alone: proxies log URLs, and it does not expire. */
  readonly identify: Middleware<Caller, unknown> = (ctx, next) => {
    const [, bearer] = /^bearer\s+(\S+)$/i.exec(ctx.header('authorization') ?? '') ?? [];
    if (this.#key && bearer && timingSafeEqual(digest(bearer), this.#key)) ctx.state.keyed = true;
    else if (this.#verify) return this.#verify(ctx, next);
    else if (this.#key && bearer) throw unauthorized('The key is not the publish key');
    return next();
  };

  /** @throws 401 or 403 unless the caller may do it to every topic. */
  permit(ctx: Context, action: 'subscribe' | 'publish', topics: readonly string[]): void {
    const open = action === 'publish' ? !hasKey(this.#settings) : !this.#verify;
    if (open || ctx.state.keyed) return;
    const { claims } = ctx.state;
    const patterns = [claims?.[action], action === 'subscribe' && this.#settings.publicTopics].flat();
    const denied = topics.find(
      (topic) => !patterns.some((own) => typeof own === 'string' && fits(topic, own)),
    );
    if (denied === undefined) return;
    const what = `${action} to ${JSON.stringify(denied.slice(0, 120))}`;
    throw claims
      ? new HttpError(403, `The token may not ${what}`)
      : unauthorized(`To ${what}, ${this.#hint}`);
  }

  readonly guardFigures: Middleware<Caller, unknown> = (ctx, next) => {
    const { keyed, claims } = ctx.state;
    if (keyed || claims?.metrics === true || this.#settings.publicMetrics || !hasKey(this.#settings))
      return next();
    throw claims
      ? new HttpError(403, 'The token may not read metrics')
      : unauthorized(`To read metrics, ${this.#hint}`);
  };

  get #hint(): string {
    return this.#verify
      ? 'send a token, as Authorization: Bearer or in the query as token'
      : 'send the publish key as Authorization: Bearer';
  }
}

/** How many milliseconds the caller's token has left. */
export function timeLeft({ state }: Context): number {
  return Math.max((state.claims?.exp ?? Infinity) * 1000 - Date.now(), 0);
}

function unauthorized(message: string): HttpError {
  return new HttpError(401, message, { headers: { 'www-authenticate': 'Bearer realm="tidewire"' } });
}
