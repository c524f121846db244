import { monotonicNow, setSharedImmediate } from './scheduling.js';
import { Slice } from './slice.js';

// Loops over data share one budget for each turn of the event loop, however many of them run:
//
//   if (turnIsSpent()) await yieldTurn();

/** In milliseconds. */
const BUDGET = 4;

/** When the budget was first asked about in this turn. */
let start: number | undefined;
/** Whether a waiting loop has gone on in this turn. One always does, however much else the turn had to do. */
let resumed = false;
const waiting = new Slice<() => void>();

/** Whether a loop should stop and let others be served. */
export function turnIsSpent(): boolean {
  if (start !== undefined) return monotonicNow() - start > BUDGET;
  start = monotonicNow();
  setSharedImmediate(renew);
  return false;
}

/** Resolves in a later turn that has budget left. Loops go on in the order in which they stopped. */
export function yieldTurn(): Promise<void> {
  return new Promise(inLaterTurn);
}

/** As {@link yieldTurn}, with a callback that runs in no async context. */
export function inLaterTurn(callback: () => void): void {
  waiting.push(callback);
  setSharedImmediate(resumeOldest);
}

function renew(): void {
  start = undefined;
  resumed = false;
}

function resumeOldest(): void {
  if (turnIsSpent() && resumed) return setSharedImmediate(resumeOldest);
  resumed = true;
  waiting.shift()?.();
}
