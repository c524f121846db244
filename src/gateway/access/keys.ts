import { createPublicKey, type KeyObject } from 'node:crypto';
import { readFileSync } from 'node:fs';

import type { JwtAuthOptions } from '../../middleware/index.js';

const ALGORITHMS = {
  rsa: 'RS256',
  prime256v1: 'ES256',
  secp384r1: 'ES384',
  secp521r1: 'ES512',
  ed25519: 'EdDSA',
} as const;

type Algorithm = (typeof ALGORITHMS)[keyof typeof ALGORITHMS];

/** The key in a PEM file, and the one algorithm that goes with it. */
export function publicKeyAt(path: string): { key: KeyObject; algorithms: [Algorithm] } {
  const key = createPublicKey(readFileSync(path));
  const kind = key.asymmetricKeyDetails?.namedCurve ?? key.asymmetricKeyType ?? '';
  if (!(kind in ALGORITHMS)) throw new Error(`No algorithm goes with a key of the kind ${kind}`);
  if ((key.asymmetricKeyDetails?.modulusLength ?? Infinity) < 2048)
    throw new Error('The RSA key is too short');
  return { key, algorithms: [ALGORITHMS[kind as keyof typeof ALGORITHMS]] };
}

/** A provider's key set. Each of its keys is held to the algorithms of its own kind, so all kinds can be allowed. */
export function keySetAt(url: string): JwtAuthOptions {
  const sized = (['RS', 'PS', 'ES'] as const).flatMap((family) =>
    ([256, 384, 512] as const).map((bits) => `${family}${bits}` as const),
  );
  return { jwks: url, algorithms: [...sized, 'EdDSA', 'Ed25519'] };
}
