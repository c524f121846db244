import { randomBytes } from 'node:crypto';
import { knownOptions } from '../types/checks.js';

import { ATTRIBUTES, cookieLine, putCookie, type CookieAttributes } from '../http/cookie-line.js';
import { getCookie } from '../http/cookies.js';
import type { AnyContext } from '../server/routing/compose.js';

export interface NamedCookie extends CookieAttributes {
  /** The default name gains the prefix `__Host-` over TLS, unless the attributes rule that out. */
  name?: string;
}

/** Version 1: 32 random bytes in base64url. */
const FORMAT = /^v1\.([\w-]{43})$/;

export function newSecret(): string {
  return randomBytes(32).toString('base64url');
}

/** A cookie that holds a random secret. With `__Host-`, a neighbouring subdomain cannot plant one that it knows. */
export class SecretCookie {
  readonly #name: string;
  readonly #secureName: string;
  readonly #attributes: CookieAttributes;

  constructor(owner: string, defaultName: string, options: NamedCookie = {}) {
    knownOptions(`${owner}: cookie`, options, ['name', ...ATTRIBUTES]);
    const { name, ...attributes } = options;
    const { domain, path = '/', secure = true } = attributes;
    this.#name = name ?? defaultName;
    this.#secureName = name ?? (!domain && path === '/' && secure ? `__Host-${defaultName}` : defaultName);
    this.#attributes = attributes;
    // Wrong attributes are refused now, and not at the first request.
    cookieLine(this.#name, '', attributes, false);
  }

  read(ctx: AnyContext): string | undefined {
    return FORMAT.exec(getCookie(ctx, this.#nameFor(ctx)) ?? '')?.[1];
  }

  /** No secret deletes the cookie. */
  write(ctx: AnyContext, secret: string | undefined, lifetime?: number): void {
    const options = { ...this.#attributes, maxAge: secret ? lifetime : 0 };
    putCookie(ctx, cookieLine(this.#nameFor(ctx), secret ? `v1.${secret}` : '', options, ctx.secure));
    // A shared cache must not hand the secret to the next client, whatever the handler allows.
    const caching = ctx.responseHeaders.getAll('cache-control').flatMap((line) => line.split(/\s*,\s*/));
    const kept = caching.filter((directive) => !/^(public$|private$|s-maxage=)/i.test(directive));
    ctx.responseHeaders.set('cache-control', ['private', ...kept].join(', '));
  }

  #nameFor(ctx: AnyContext): string {
    return (this.#attributes.secure ?? ctx.secure) ? this.#secureName : this.#name;
  }
}
