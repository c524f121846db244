import type { AnyContext } from '../server/routing/compose.js';

/** For an observer's `head`: calls `ignored` if that answer is one in the handler's place, as after a timeout. */
export function ifGivenUp({ responder }: AnyContext, ignored: () => void): void {
  // The handler is disowned right after the answer has been written, and before it can run again.
  queueMicrotask(() => responder.failure && ignored());
}
