import { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import timers from 'node:timers';

// Timers and callbacks that serve many users at once. They belong to nobody, so they carry no async context (a
// request's AsyncLocalStorage values or trace), and a test that fakes timers does not stop them.

const { setImmediate, setTimeout, clearTimeout } = timers;
/** The async context in which this module was loaded, which is before any request. */
const startup = new AsyncResource('tidewire');
const newScope = (): AsyncResource => new AsyncResource('tidewire');

/** Milliseconds on a clock that never steps back. */
export const monotonicNow: () => number = performance.now.bind(performance);

/** Calls a function outside the caller's async context. What it sets with `enterWith` ends with it. */
export function withoutContext<A extends unknown[], R>(callback: (...args: A) => R, ...args: A): R {
  return startup.runInAsyncScope(newScope).runInAsyncScope(callback, undefined, ...args);
}

/** `setImmediate`, for work that is shared between users. */
export function setSharedImmediate(callback: () => void): void {
  startup.runInAsyncScope(setImmediate, undefined, callback);
}

/** `queueMicrotask`, for work that is shared between users. */
export function queueSharedMicrotask(callback: () => void): void {
  void startup.runInAsyncScope(() => Promise.resolve().then(callback));
}

/** `setTimeout`, for work that is shared between users. Cancel it with {@link clearSharedTimeout}. */
export function setSharedTimeout(callback: () => void, delay: number): NodeJS.Timeout {
  return startup.runInAsyncScope(() => setTimeout(callback, delay));
}

export function clearSharedTimeout(timer: NodeJS.Timeout | undefined): void {
  clearTimeout(timer);
}

/** Resolves once the event loop has served everybody else. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setSharedImmediate(resolve));
}
