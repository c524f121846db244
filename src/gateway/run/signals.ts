import { constants } from 'node:os';

export const SIGNALS = ['SIGINT', 'SIGTERM'] as const;
export type Signal = (typeof SIGNALS)[number];

/** npm passes on a signal that the whole group has had already. In milliseconds. */
const ECHO = 500;

/** Resolves at the first signal. A later one ends the process, which the default would not do to process 1. */
export function firstSignal(): Promise<Signal> {
  let first: number | undefined;
  return new Promise((resolve) => {
    for (const signal of SIGNALS) {
      process.on(signal, () => {
        first ??= performance.now();
        if (performance.now() - first > ECHO) process.exit(128 + constants.signals[signal]);
        resolve(signal);
      });
    }
  });
}
