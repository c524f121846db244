import { createHash } from 'node:crypto';

/** A stand-in of fixed size for a secret: to compare in constant time, or to hand to a store. */
export function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest();
}
