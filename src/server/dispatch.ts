import type { AnyParams } from '../transport/connection.js';
import { TidewireError, toError } from '../types/errors.js';
import type { HttpContext } from './context.js';
import { HttpError } from './http-error.js';
import { prepareProblem, sendProblem } from './response/problem.js';
import { isFetchBody, isStream } from './response/source.js';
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
    rest = running ? running.then(() => writeAnswer(ctx)) : writeAnswer(ctx);
    if (!rest) return ctx.conclude();
  } catch (error) {
    rest = Promise.reject(toError(error));
  }
  ctx.responder.watch();
  if (ctx.exchange.wants) ctx.responder.expect(ctx.runtime.limits.upgradeTimeout);
  const end = (): void => ctx.conclude();
  rest.then(end, (error: unknown) => recover(ctx, toError(error), onError).then(end));
}

function writeAnswer(ctx: AnyContext): Promise<void> | undefined {
  const { answer, responder } = ctx;
  if (!responder.done) {
    if (answer instanceof Error) throw answer;
    if (isFetchBody(answer)) return writeFetchBody(ctx, answer);
    if (isStream(answer)) return responder.stream(answer);
    if (answer === undefined && responder.streaming) return responder.streaming;
    responder.send(answer);
    return undefined;
  }
  // Also an answer that was begun on the raw response must be seen to end.
  responder.watch();
  return responder.streaming;
}

function writeFetchBody(ctx: AnyContext, answer: Response | Blob): Promise<void> | undefined {
  const headers = ctx.responseHeaders;
  if (answer instanceof Blob) {
    headers.merge({ 'content-type': answer.type || undefined, 'content-length': String(answer.size) });
    return ctx.responder.stream(answer.stream());
  }
  ctx.status = answer.status;
  headers.merge(answer.headers);
  // What fetch has received is already decoded, and the hop to its server is not ours.
  if (answer.type !== 'default')
    for (const name of ['content-encoding', 'content-length', 'connection', 'keep-alive'])
      headers.delete(name);
  return answer.body ? ctx.responder.stream(answer.body) : void ctx.send();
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
    ctx.answer = ctx.responder.streaming = undefined;
    prepareProblem(ctx, problem);
    ctx.answer = await onError?.(error, ctx);
    if (ctx.answer === undefined && !ctx.responder.done) sendProblem(ctx, problem);
    else await writeAnswer(ctx);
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
  // The convention of http-errors, which Express and Koa middleware throw.
  const { status, expose } = error as { status?: unknown; expose?: unknown };
  if (expose === true && /^4\d\d$/.test(String(status))) return new HttpError(Number(status), error.message);
  const code = error instanceof TidewireError ? error.code : undefined;
  // Topics and cursors come from the client.
  if (code === 'ERR_INVALID_CURSOR' || code === 'ERR_INVALID_TOPIC') return new HttpError(400, error.message);
  if (code === 'ERR_BROKER_UNAVAILABLE')
    return new HttpError(503, error.message, { headers: { 'retry-after': '1' } });
  return new HttpError(isAbort(error) || code === 'ERR_HUB_CLOSED' ? 503 : 500);
}
