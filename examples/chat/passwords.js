import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto';
import { promisify } from 'node:util';

const COST = { N: 2 ** 15, r: 8, p: 3, maxmem: 64 * 2 ** 20 };
const NOBODY = { salt: randomBytes(16), hash: randomBytes(32) };

const derive = (password, salt) => promisify(scrypt)(password.normalize('NFC'), salt, 32, COST);

export async function hashPassword(password) {
  const salt = randomBytes(16);
  return { salt, hash: await derive(password, salt) };
}

/** With no stored hash it is false, and takes just as long. */
export async function checkPassword(password, { salt, hash } = NOBODY) {
  return timingSafeEqual(await derive(password, salt), hash);
}
