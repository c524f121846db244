import type { Observer } from '../../server/response/observer.js';
import type { Middleware } from '../../server/routing/compose.js';
import { closeReason, type CloseReason } from '../../transport/close-reasons.js';
import type { Connection } from '../../transport/connection.js';
import { knownOptions, wholeNumber } from '../../types/checks.js';

export interface MessageLimitOptions {
  /** The messages that a connection may send at once, and on average in each window. Default 1000. */
  limit?: number;
  /** In milliseconds. Default 10,000. */
  window?: number;
}

/**
 * Closes a connection that sends too many messages, with the reason `rate-limit`. The message that goes over
 * reaches no handler.
 *
 * @example
 * app.ws('/chat', messageLimit({ limit: 20, window: 10_000 }), handlers);
 */
export function messageLimit(options: MessageLimitOptions = {}): Middleware<unknown, unknown> {
  knownOptions('messageLimit', options, ['limit', 'window']);
  const limit = wholeNumber('messageLimit: limit', options.limit ?? 1000, 1);
  const window = wholeNumber('messageLimit: window', options.window ?? 10_000, 1);
  const reason = closeReason('rate-limit', `over ${limit} messages in ${window} ms`);
  const observer: Observer = { connected: (conn) => meter(conn, limit, limit / window, reason) };

  return (ctx, next) => {
    ctx.responder.addObserver(observer);
    return next();
  };
}

/** Puts a token bucket before this one connection's input, so that connections with no limit pay nothing. */
function meter(conn: Connection<unknown, unknown>, size: number, rate: number, reason: CloseReason): void {
  const [deliver, pause, resume] = [conn.received.bind(conn), conn.pause.bind(conn), conn.resume.bind(conn)];
  let tokens = size;
  let filledAt = performance.now();
  const fill = (cap: number): void => {
    const now = performance.now();
    tokens = Math.max(tokens, Math.min(tokens + (now - filledAt) * rate, cap));
    filledAt = now;
  };
  let over = false;
  conn.received = (data) => {
    if (over) return;
    // What a paused connection holds back comes by again when it resumes.
    if (conn.isPaused) return deliver(data);
    fill(size);
    over = --tokens < 0;
    if (over) conn.closeWith(reason);
    else deliver(data);
  };
  // What was sent during a pause arrives all at once, through no fault of the client's.
  conn.pause = () => {
    fill(conn.isPaused ? Infinity : size);
    pause();
  };
  conn.resume = () => {
    if (conn.isPaused) fill(Infinity);
    resume();
  };
}
