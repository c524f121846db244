import { turnIsSpent } from '../types/turn-budget.js';

/** A loop over one session's packets lets the event loop serve others after this many. */
export const PACKETS_PER_TURN = 512;

/**
 * Whether a loop that has given the application this many packets should wait for a later turn. The clock alone would
 * not tell, because Socket.IO runs its handlers only after the loop.
 */
export function shouldYield(delivered: number): boolean {
  return delivered > 0 && (delivered % PACKETS_PER_TURN === 0 || turnIsSpent());
}
