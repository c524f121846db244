import type { AnyParams, AnyState } from '../../transport/connection.js';
import { isPromise, noop } from '../../types/checks.js';
import { TidewireError, toError } from '../../types/errors.js';
import type { HttpContext } from '../context.js';

/** What it returns, or resolves to, is the answer: text, bytes, a stream, or any other value as JSON. */
export type Handler<Params = AnyParams, State = AnyState> = (ctx: HttpContext<Params, State>) => unknown;

/** Runs the rest of the chain, and resolves to the value that it returned. */
export type Next = () => Promise<unknown>;

/**
 * Runs around the rest of the chain. A returned value has not been written when `next` resolves, so headers
 * can still be set. Returning a value of its own replaces the answer.
 */
export type Middleware<State = AnyState, Params = AnyParams> = (
  ctx: HttpContext<Params, State>,
  next: Next,
) => unknown;

export type AnyContext = HttpContext<unknown, unknown>;
export type AnyHandler = Handler<unknown, unknown>;
export type AnyMiddleware = Middleware<unknown, unknown>;

/** A chain. It leaves its answer in the context, and returns a promise only if it has not ended yet. */
export type Step = (ctx: AnyContext) => PromiseLike<unknown> | undefined;

/** Route middleware in this set also runs for the automatic answer to OPTIONS. */
export const seesPreflight = new WeakSet<object>();

export function compose(middleware: readonly AnyMiddleware[], handler: AnyHandler): Step {
  const last: Step = (ctx) => {
    const result = handler(ctx);
    return isPromise(result) ? result.then((value) => keep(ctx, value)) : void keep(ctx, result);
  };
  return middleware.reduceRight<Step>((rest, outer) => (ctx) => runAround(ctx, outer, rest), last);
}

function keep(ctx: AnyContext, value: unknown): unknown {
  if (value !== undefined) ctx.answer = value;
  return ctx.answer;
}

function runAround(ctx: AnyContext, middleware: AnyMiddleware, rest: Step): PromiseLike<unknown> | undefined {
  let inner: Promise<unknown> | undefined;
  let state = 'idle' as 'idle' | 'running' | 'failed' | 'passed';

  const next: Next = () => {
    if (inner) throw new TidewireError('ERR_NEXT_CALLED_TWICE', 'A middleware called next() twice');
    try {
      const running = rest(ctx);
      state = running ? 'running' : 'passed';
      inner = Promise.resolve(running ? running.then(() => ctx.answer) : ctx.answer);
    } catch (error) {
      state = 'failed';
      inner = Promise.reject(toError(error));
    }
    if (state !== 'passed')
      inner
        .then(
          () => (state = 'passed'),
          () => (state = 'failed'),
        )
        .catch(noop);
    return inner;
  };

  const result = middleware(ctx, next);
  if (state === 'passed' && result === inner) return undefined;
  // Middleware that called `next` and did not wait for it must neither cut the chain short nor hide its error.
  if (!isPromise(result)) return result === undefined && state !== 'passed' ? inner : void keep(ctx, result);
  return result.then((value) =>
    value === undefined && state === 'running' && !ctx.done ? inner : keep(ctx, value),
  );
}
