// Loaded with the first token, and jose with it.
import { createLocalJWKSet, createRemoteJWKSet, errors, jwtVerify } from 'jose';
import type { JWTVerifyGetKey, JWTVerifyOptions } from 'jose';

import { HttpError } from '../../server/http-error.js';
import type { JwtKeySet, PinnedKey } from './jwt-keys.js';
import { EXPIRED } from './token.js';

export type Verifier = (token: string) => Promise<{ claims: Record<string, unknown> } | { refused: string }>;

/** @internal */
export function createVerifier(
  keys: PinnedKey[] | Exclude<JwtKeySet, string>,
  rules: JWTVerifyOptions,
): Verifier {
  const attempts: [JWTVerifyGetKey, JWTVerifyOptions][] = Array.isArray(keys)
    ? keys.map(({ key, algorithms }) => [() => key, { ...rules, algorithms }])
    : [[keyFinder(keys), rules]];

  return async (token) => {
    let refused = 'The token is signed with an algorithm that is not allowed';
    for (const [key, options] of attempts) {
      try {
        return { claims: (await jwtVerify(token, key, options)).payload };
      } catch (error) {
        if (error instanceof errors.JWSSignatureVerificationFailed)
          refused = "The token's signature is wrong";
        else if (!(error instanceof errors.JOSEAlgNotAllowed)) return refusalFor(error);
      }
    }
    return { refused };
  };
}

/** A key set that cannot be had is not the client's fault, and must not make it throw its token away. */
function keyFinder(set: Exclude<JwtKeySet, string>): JWTVerifyGetKey {
  const find = set instanceof URL ? createRemoteJWKSet(set) : createLocalJWKSet(set);
  return async (header, token) => {
    try {
      return await find(header, token);
    } catch (cause) {
      if (namesNoKey(cause)) throw cause;
      throw new HttpError(503, 'The keys for tokens cannot be loaded now', {
        headers: { 'retry-after': '5' },
        cause,
      });
    }
  };
}

function namesNoKey(error: unknown): boolean {
  return error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWKSMultipleMatchingKeys;
}

function refusalFor(error: unknown): { refused: string } {
  if (error instanceof errors.JWTExpired) return EXPIRED;
  if (error instanceof errors.JWTClaimValidationFailed)
    return {
      refused: `The token's ${error.claim} claim is ${error.reason === 'missing' ? 'missing' : 'not accepted'}`,
    };
  if (namesNoKey(error)) return { refused: 'The token does not name one of the known keys' };
  if (error instanceof errors.JOSEError) return { refused: 'The token is not a well-formed JWT' };
  throw error;
}
