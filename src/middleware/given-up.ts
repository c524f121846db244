import type { AnyContext } from '../server/routing/compose.js';

/** For an observer's `head`: calls `ignored` if that answer is one in the handler's place, as after a timeout. */
export function ifGivenUp(ctx: AnyContext, ignored: () => void): void {
  // The server disowns a handler right after it has answered in its place, and before the handler can run again.
  queueMicrotask(() => (ctx.responder.failure ?? ctx.abandoned) && ignored());
}
