import { performance } from 'node:perf_hooks';

import { setSharedImmediate } from '../../types/scheduling.js';

/** Milliseconds that all loops over Redis's data together may take from one turn of the event loop. */
const BUDGET = 4;

let deadline: number | undefined;

function reset(): void {
  deadline = undefined;
}

/** Whether a loop should leave the rest of its work to the next turn. The first call in a turn starts the clock. */
export function turnIsSpent(): boolean {
  if (deadline !== undefined) return performance.now() > deadline;
  deadline = performance.now() + BUDGET;
  setSharedImmediate(reset);
  return false;
}
