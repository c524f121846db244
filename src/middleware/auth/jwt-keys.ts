import { createPublicKey, createSecretKey, KeyObject, type JsonWebKey } from 'node:crypto';

import { invalidOption } from '../../types/checks.js';
import { toError } from '../../types/errors.js';

/** A shared secret, or a public key as PEM text, a `KeyObject` or a JWK. */
export type JwtKey = string | Uint8Array | KeyObject | JsonWebKey;

/** The keys of an identity provider: where it publishes them, or the set itself. */
export type JwtKeySet = string | URL | { keys: JsonWebKey[] };

const secret = (size: number) => (key: KeyObject) => (key.symmetricKeySize ?? 0) >= size;
const curve = (name: string) => (key: KeyObject) => key.asymmetricKeyDetails?.namedCurve === name;
const rsa = (key: KeyObject): boolean =>
  key.asymmetricKeyType === 'rsa' && (key.asymmetricKeyDetails?.modulusLength ?? 0) >= 2048;
const edwards = (key: KeyObject): boolean => key.asymmetricKeyType === 'ed25519';

export type JwtAlgorithm = `${'HS' | 'RS' | 'PS' | 'ES'}${256 | 384 | 512}` | 'EdDSA' | 'Ed25519';

/** Which keys each algorithm takes: RFC 7518, section 3. */
const FITS: Record<JwtAlgorithm, (key: KeyObject) => boolean> = {
  HS256: secret(32),
  HS384: secret(48),
  HS512: secret(64),
  RS256: rsa,
  RS384: rsa,
  RS512: rsa,
  PS256: rsa,
  PS384: rsa,
  PS512: rsa,
  ES256: curve('prime256v1'),
  ES384: curve('secp384r1'),
  ES512: curve('secp521r1'),
  EdDSA: edwards,
  Ed25519: edwards,
};
export const ALGORITHMS = Object.keys(FITS) as JwtAlgorithm[];
const NEEDS =
  'HS takes a secret of 32, 48 or 64 bytes, RS and PS an RSA key of 2048 bits, the others a key on their curve';

export interface PinnedKey {
  key: KeyObject;
  algorithms: JwtAlgorithm[];
}

/** Pairs each key with the algorithms that it is for, so that a public key can never serve as a secret. */
export function pinKeys(keys: readonly JwtKey[], algorithms: readonly JwtAlgorithm[]): PinnedKey[] {
  const pinned = keys
    .map(importKey)
    .map((key) => ({ key, algorithms: algorithms.filter((name) => FITS[name](key)) }));
  const keyless = algorithms.find((name) => !pinned.some((pair) => pair.algorithms.includes(name)));
  if (keyless) throw invalidOption('jwtAuth', `no key fits ${keyless}. ${NEEDS}`);
  if (pinned.some((pair) => pair.algorithms.length === 0))
    throw invalidOption('jwtAuth', `a key fits none of the algorithms. ${NEEDS}`);
  return pinned;
}

export function checkKeySet(set: JwtKeySet, algorithms: readonly JwtAlgorithm[]): Exclude<JwtKeySet, string> {
  if (algorithms.some((name) => name.startsWith('HS')))
    throw invalidOption('jwtAuth', 'jwks holds public keys, which the HS algorithms cannot use');
  const url = typeof set === 'string' && URL.canParse(set) ? new URL(set) : set;
  if (url instanceof URL) {
    const local = url.protocol === 'http:' && /^(localhost|127\.0\.0\.1|\[::1\])$/.test(url.hostname);
    if (url.protocol === 'https:' || local) return url;
  } else if (typeof url === 'object' && Array.isArray(url.keys)) {
    return url;
  }
  throw invalidOption('jwtAuth', 'jwks must be an https URL, or an object with a list of keys');
}

function importKey(key: JwtKey): KeyObject {
  try {
    if (key instanceof KeyObject) return key.type === 'private' ? createPublicKey(key) : key;
    if (typeof key === 'string' || key instanceof Uint8Array) {
      const bytes = Buffer.from(key);
      return bytes.includes('-----BEGIN ') ? createPublicKey(bytes) : createSecretKey(bytes);
    }
    return key.kty === 'oct'
      ? createSecretKey(key.k ?? '', 'base64url')
      : createPublicKey({ key, format: 'jwk' });
  } catch (error) {
    throw invalidOption('jwtAuth', `key cannot be read: ${toError(error).message}`);
  }
}
