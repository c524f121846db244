import type { HttpContext } from '../server/context.js';
import { seesPreflight, type Middleware } from '../server/routing/compose.js';
import { isPromise } from '../types/checks.js';
import { TidewireError } from '../types/errors.js';

/**
 * Runs `middleware` only for the requests that meet `condition`.
 *
 * @example
 * app.use(when((ctx) => ctx.path !== '/health', accessLog({ logger })));
 */
export function when<State = unknown, Params = unknown>(
  condition: (ctx: HttpContext<Params, State>) => boolean | PromiseLike<boolean>,
  middleware: Middleware<NoInfer<State>, NoInfer<Params>>,
): Middleware<State, Params> {
  if (typeof condition !== 'function' || typeof middleware !== 'function')
    throw new TidewireError('ERR_INVALID_ARGUMENT', 'when takes two functions: a condition and a middleware');
  const conditional: Middleware<State, Params> = (ctx, next) => {
    const run = (met: boolean): unknown => (met ? middleware(ctx, next) : next());
    const met = condition(ctx);
    return isPromise<boolean>(met) ? met.then(run) : run(met);
  };
  if (seesPreflight.has(middleware)) seesPreflight.add(conditional);
  return conditional;
}
