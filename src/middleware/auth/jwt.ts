import type { HttpContext } from '../../server/context.js';
import type { Middleware } from '../../server/routing/compose.js';
import { checkTypes, invalidOption, knownOptions, oneOf, wholeNumber } from '../../types/checks.js';
import { textList } from '../options.js';
import {
  ALGORITHMS,
  checkKeySet,
  pinKeys,
  type JwtAlgorithm,
  type JwtKey,
  type JwtKeySet,
} from './jwt-keys.js';
import type { Verifier } from './jwt-verifier.js';
import { TOKEN_OPTIONS, tokenAuth, type TokenOptions } from './token.js';

/** Its times are in seconds since 1970, as the token has them. */
export interface JwtClaims {
  iss?: string;
  sub?: string;
  aud?: string | string[];
  exp?: number;
  nbf?: number;
  iat?: number;
  jti?: string;
  [claim: string]: unknown;
}

/** What `jwtAuth` leaves. `Claims` is what you know your issuer to put in. */
export interface JwtState<Claims = unknown> {
  claims: Claims & JwtClaims;
}

export interface JwtAuthOptions<State = unknown> extends TokenOptions {
  /** The algorithms that are accepted, whatever a token says. There is no default. */
  algorithms: readonly JwtAlgorithm[];
  /** The key, or several while one replaces another. */
  key?: JwtKey | readonly JwtKey[];
  /** In place of `key`. A set at a URL is fetched on first use, and cached. */
  jwks?: JwtKeySet;
  issuer?: string | readonly string[];
  /** Give it if the issuer also makes tokens for other services. */
  audience?: string | readonly string[];
  /** Default `['exp']`. */
  requiredClaims?: readonly string[];
  /** A token expires this many milliseconds after its `iat`, at the latest. */
  maxAge?: number;
  /** By how many milliseconds the issuer's clock may differ. Default 0. */
  clockTolerance?: number;
  /** A last check of a valid token, such as whether it was revoked. Only `true` passes. */
  accept?: (claims: JwtClaims, ctx: HttpContext<unknown, State>) => boolean | PromiseLike<boolean>;
}

const OWNER = 'jwtAuth';
const OPTIONS = [
  'algorithms',
  'key',
  'jwks',
  'issuer',
  'audience',
  'requiredClaims',
  'maxAge',
  'clockTolerance',
  'accept',
];

/**
 * Authentication by signed JSON Web Tokens. Leaves `ctx.state.claims`.
 *
 * @example
 * app.ws('/live', jwtAuth({ algorithms: ['ES256'], key: publicPem, query: 'token' }), handlers);
 */
export function jwtAuth<State = unknown>(options: JwtAuthOptions<State>): Middleware<State, unknown> {
  knownOptions(OWNER, options, [...OPTIONS, ...TOKEN_OPTIONS]);
  checkTypes(OWNER, options, { accept: 'function' });
  const { key, jwks, accept } = options;
  if (!Array.isArray(options.algorithms) || options.algorithms.length === 0)
    throw invalidOption(OWNER, "algorithms must list those that are accepted, such as ['ES256']");
  const algorithms = options.algorithms.map((name: string) =>
    oneOf(`${OWNER}: algorithms`, name, ALGORITHMS),
  );
  if (!key === !jwks) throw invalidOption(OWNER, 'give either key or jwks');
  const keys = jwks ? checkKeySet(jwks, algorithms) : pinKeys([key].flat() as JwtKey[], algorithms);
  const tolerance = wholeNumber(`${OWNER}: clockTolerance`, options.clockTolerance ?? 0, 0);
  const maxAge =
    options.maxAge === undefined ? undefined : wholeNumber(`${OWNER}: maxAge`, options.maxAge, 1);
  // One that is there but undefined is usually a missing setting, and must not turn its check off.
  const expected = (name: 'issuer' | 'audience'): string[] | undefined =>
    name in options ? textList(OWNER, name, options[name]) : undefined;
  const rules = {
    algorithms,
    issuer: expected('issuer'),
    audience: expected('audience'),
    requiredClaims: textList(OWNER, 'requiredClaims', options.requiredClaims ?? ['exp']),
    maxTokenAge: maxAge && maxAge / 1000,
    clockTolerance: tolerance / 1000,
  };
  let verifier: Promise<Verifier> | undefined;

  return tokenAuth(OWNER, options, async (token, ctx) => {
    const verify = await (verifier ??= import('./jwt-verifier.js').then(({ createVerifier }) =>
      createVerifier(keys, rules),
    ));
    const result = await verify(token, (error) => ctx.fault(error));
    if ('refused' in result) return result;
    const claims: JwtClaims = result.claims;
    const accepted: unknown = accept ? await accept(claims, ctx) : true;
    if (accepted !== true) return { refused: 'The token is no longer accepted' };
    const { exp = Infinity, iat = 0 } = claims;
    const expiry = Math.min(exp * 1000, iat * 1000 + (maxAge ?? Infinity)) + tolerance;
    return { state: { claims }, expiry: expiry === Infinity ? undefined : expiry };
  });
}
