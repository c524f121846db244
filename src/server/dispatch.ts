import type { AnyParams } from '../transport/connection.js';
import { noop } from '../types/checks.js';
import { TidewireError, toError } from '../types/errors.js';
import type { HttpContext } from './context.js';
import { HttpError } from './http-error.js';
import { prepareProblem, sendProblem } from './response/problem.js';
import { adopt, cancel, isStream } from './response/source.js';
import type { AnyContext, Step } from './routing/compose.js';

/**
 * Turns an error into an answer, as a handler would. `ctx.status` is already set. If it returns nothing and
 * writes nothing, the default answer is sent.
 */
export type ErrorHandler<State> = (error: Error, ctx: HttpContext<AnyParams, State>) => unknown;
type AnyErrorHandler = (error: Error, ctx: AnyContext) => unknown;

/** Runs a request's chain and writes its answer. A chain that never awaits makes no promise. Never throws. */
export function dispatch(ctx: AnyContext, chain: Step, onError: AnyErrorHandler | undefined): void {
  let rest: PromiseLike<unknown> | undefined;
  try {
    const running = chain(ctx);
    rest = running ? running.then(() => conclude(ctx)) : conclude(ctx);
    if (!rest) return;
  } catch (error) {
    rest = Promise.reject(toError(error));
  }
  ctx.responder.watch();
  if (ctx.isUpgrade) ctx.responder.expect(ctx.runtime.limits.upgradeTimeout);
  rest.then(noop, (error: unknown) => recover(ctx, toError(error), onError));
}

function conclude(ctx: AnyContext): Promise<void> | undefined {
  const { answer, responder } = ctx;
  if (!responder.done) {
    if (answer instanceof Error) throw answer;
    if (isStream(answer)) return responder.stream(answer);
    if (answer === undefined && responder.streaming) return responder.streaming;
    responder.send(answer);
    return undefined;
  }
  // Also an answer that was begun on the raw response must be seen to end.
  responder.watch();
  if (responder.streaming) return responder.streaming;
  discardAnswer(ctx);
  return undefined;
}

function discardAnswer(ctx: AnyContext): void {
  if (isStream(ctx.answer)) cancel(adopt(ctx.answer));
  ctx.answer = ctx.responder.streaming = undefined;
}

async function recover(ctx: AnyContext, error: Error, onError: AnyErrorHandler | undefined): Promise<void> {
  const { runtime } = ctx;
  try {
    if (ctx.done && isAbort(error)) return;
    if (ctx.connection) {
      ctx.connection.fault(error);
      return;
    }
    const problem = toProblem(error);
    const unexpected = problem !== error && problem.status === 500;
    if (ctx.done) {
      runtime.report(error, ctx, !unexpected);
      return;
    }

    if (unexpected) runtime.report(error, ctx, onError !== undefined);
    discardAnswer(ctx);
    prepareProblem(ctx, problem);
    ctx.answer = await onError?.(error, ctx);
    if (ctx.answer === undefined && !ctx.responder.done) sendProblem(ctx, problem);
    else await conclude(ctx);
  } catch (thrown) {
    if (thrown !== error) runtime.report(toError(thrown), ctx);
    lastResort(ctx, thrown === error ? toProblem(error) : new HttpError(500));
  }
}

/** The error handler itself failed, or threw the error on. */
function lastResort(ctx: AnyContext, problem: HttpError): void {
  try {
    if (!ctx.done) sendProblem(ctx, problem);
  } catch (error) {
    ctx.responder.abort(toError(error));
  }
}

/** A client that leaves is no fault of the application's, however that surfaces in a handler. */
function isAbort(error: Error): boolean {
  const reason = error.name === 'AbortError' ? error.cause : error;
  return reason instanceof TidewireError && reason.code === 'ERR_REQUEST_ABORTED';
}

function toProblem(error: Error): HttpError {
  if (error instanceof HttpError) return error;
  const code = error instanceof TidewireError ? error.code : undefined;
  // Topics and cursors come from the client.
  if (code === 'ERR_INVALID_CURSOR' || code === 'ERR_INVALID_TOPIC') return new HttpError(400, error.message);
  return new HttpError(isAbort(error) || code === 'ERR_HUB_CLOSED' ? 503 : 500);
}
