import { nextTurn } from '../../types/scheduling.js';

/** How long one loop may hold the event loop, in milliseconds. */
const LENGTH = 3;

/** Tells a long loop when to let others run. Awaiting data that is already there does not do that. */
export class TimeSlice {
  #end = performance.now() + LENGTH;

  get spent(): boolean {
    return performance.now() > this.#end;
  }

  /** Resolves in the next turn of the event loop, with the slice begun anew. */
  async renew(): Promise<void> {
    await nextTurn();
    this.#end = performance.now() + LENGTH;
  }
}

/** Work that yields wherever it may be interrupted. */
export type Steps<Result> = Generator<undefined, Result, undefined>;

export async function runInSlices<Result>(steps: Steps<Result>): Promise<Result> {
  const slice = new TimeSlice();
  for (let step = steps.next(); ; step = steps.next()) {
    if (step.done) return step.value;
    if (slice.spent) await slice.renew();
  }
}
