import { withoutContext } from '../types/scheduling.js';

/** A loop over one session's packets lets the event loop serve others after this many. */
export const PACKETS_PER_TURN = 512;

const resolved = Promise.resolve();

/** Runs a callback once the current call has returned, outside its async context. Faked timers do not stop it. */
export function defer(callback: () => void): void {
  void withoutContext(() => resolved.then(callback));
}
