import { HttpError } from '../server/http-error.js';
import type { Middleware } from '../server/routing/compose.js';
import { guard, knownOptions, MAX_DELAY, wholeNumber } from '../types/checks.js';

export interface TimeoutOptions {
  /** The milliseconds that the rest of the chain has to answer. Default 30,000. */
  duration?: number;
  /** Default 503. */
  status?: number;
}

/**
 * Answers in place of a handler that takes too long, and aborts `ctx.signal`. What the handler answers after
 * that is ignored. An answer that has started, a stream and a connection are left alone.
 *
 * @example
 * app.get('/report', timeout({ duration: 5000 }), (ctx) => fetch(upstream, { signal: ctx.signal }));
 */
export function timeout(options: TimeoutOptions = {}): Middleware<unknown, unknown> {
  knownOptions('timeout', options, ['duration', 'status']);
  const duration = wholeNumber('timeout: duration', options.duration ?? 30_000, 1, MAX_DELAY);
  const status = wholeNumber('timeout: status', options.status ?? 503, 400, 599);
  const message = `The request was not answered within the timeout of ${duration} ms`;

  return async (ctx, next) => {
    const expire = (): void => {
      if (!ctx.done) ctx.giveUp(new HttpError(status, message));
    };
    // Not on the wheel, whose ticks are too coarse for a short deadline.
    const timer = setTimeout(() => guard(expire, (error) => ctx.fault(error)), duration);
    ctx.responder.addObserver({ over: () => clearTimeout(timer) });
    try {
      await next();
    } finally {
      clearTimeout(timer);
    }
  };
}
