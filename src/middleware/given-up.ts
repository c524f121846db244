import { dispatch } from '../server/dispatch.js';
import { requestAborted, type HttpError } from '../server/http-error.js';
import type { AnyContext } from '../server/routing/compose.js';
import { noop } from '../types/checks.js';

const abandoned = new WeakSet<AnyContext>();

/**
 * For middleware that is about to throw `problem` while the `rest` of its chain still runs. The error handlers share
 * the context with that rest, so only after their response is it aborted and kept from responding.
 */
export function abandon(ctx: AnyContext, rest: Promise<unknown>, problem: HttpError): void {
  const { responder } = ctx;
  const conclude = ctx.conclude.bind(ctx);
  const disown = (): void => {
    if (!ctx.connection) {
      responder.disown(requestAborted(problem.message));
      // This only aborts the signal now. It also resets headers, which a response that is being compressed still needs.
      responder.addObserver({ over: () => ctx.giveUp(problem) });
    }
    // The request ends with the rest of its chain, whose own failure is still reported.
    dispatch(ctx, () => rest, undefined);
  };
  abandoned.add(ctx);
  // A value that the handler returns meanwhile must not pass for the response of an error handler.
  rest.then(() => ctx.done || (ctx.answer = undefined), noop);
  ctx.conclude = () => {
    ctx.conclude = conclude;
    void Promise.resolve(responder.streaming).then(disown, disown);
  };
}

/** For an observer's `head`: calls `ignored` if that answer is one in the handler's place, as after a timeout. */
export function ifGivenUp(ctx: AnyContext, ignored: () => void): void {
  // The server disowns a handler right after it has answered in its place, and before the handler can run again.
  queueMicrotask(() => (ctx.responder.failure ?? abandoned.has(ctx)) && ignored());
}
