import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { afterTest } from './cleanup.js';

/** The first cookie that an answer sets, as a client sends it back. */
export const cookieOf = ({ headers }) => headers['set-cookie']?.[0].split(';')[0];

/** With `BEHIND_PROXY` as the server's options, these headers make a request secure. */
export const BEHIND_PROXY = { trustProxy: 'loopback' };
export const OVER_TLS = { 'x-forwarded-proto': 'https' };

/** Each case is the options, and what the refusal must say. */
export function assertRefuses(factory, cases) {
  for (const [options, message] of cases)
    assert.throws(() => factory(options), { code: 'ERR_INVALID_OPTION', message }, String(message));
}

/** Returns a function that moves `Date.now` ahead, until the end of the test. */
export function movableClock() {
  const { now } = Date;
  let ahead = 0;
  Date.now = () => now() + ahead;
  afterTest(() => (Date.now = now));
  return (time) => (ahead += time);
}

export async function assertCollected(reference) {
  await nextTurn();
  globalThis.gc();
  assert.ok(reference.deref() === undefined, 'it is still alive');
}
