import { turnIsSpent, yieldTurn } from '../../types/turn-budget.js';

/** Work that yields wherever it may be interrupted. */
export type Steps<Result> = Generator<undefined, Result, undefined>;

/** Runs the work to its end, and lets others be served whenever it has used up a turn of the event loop. */
export async function runSteps<Result>(steps: Steps<Result>): Promise<Result> {
  for (let step = steps.next(); ; step = steps.next()) {
    if (step.done) return step.value;
    if (turnIsSpent()) await yieldTurn();
  }
}
