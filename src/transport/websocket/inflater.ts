import { inflateRaw, inflateRawSync, type ZlibOptions } from 'node:zlib';

import { withoutContext } from '../../types/scheduling.js';
import { Slice } from '../../types/slice.js';

/**
 * What the sender cut from the end of each message (RFC 7692, section 7.2.2), and then an empty final block, so that
 * zlib notices a message that stops within a block.
 */
const TAIL = Buffer.from([0, 0, 0xff, 0xff, 1, 0, 0, 0xff, 0xff]);
const WINDOW = 32 * 1024;
/** A message that is larger than this, before or after, is inflated on the thread pool. */
const OFF_LOOP_SIZE = 128 * 1024;
/** Each job can hold a message of the largest size, and one of the pool's four threads. */
const MAX_JOBS = 2;

type Outcome = Buffer | NodeJS.ErrnoException;
/** What zlib gives with the option `info`. */
interface Inflated {
  buffer: Buffer;
  engine: { bytesWritten: number };
}

const waitingJobs = new Slice<() => void>();
let runningJobs = 0;

/**
 * Inflates one client's messages. Between two it keeps no zlib state, only the bytes that the next one may refer to.
 * A message over the limit gives an error with the code `ERR_BUFFER_TOO_LARGE`.
 */
export class Inflater {
  readonly #keepsContext: boolean;
  #window: Buffer | undefined;

  constructor(keepsContext: boolean) {
    this.#keepsContext = keepsContext;
  }

  /** Returns the outcome, or nothing if `later` will be given it. `bytes` may change after the call. */
  inflate(bytes: Buffer, limit: number, later: (outcome: Outcome) => void): Outcome | undefined {
    // Some clients send an empty message with no block at all.
    if (bytes.length === 0) return bytes;
    const input = Buffer.concat([bytes, TAIL]);
    const options: ZlibOptions = { info: true, dictionary: this.#window };
    if (input.length <= OFF_LOOP_SIZE) {
      try {
        const maxOutputLength = Math.min(limit, OFF_LOOP_SIZE);
        return this.#finish(input, inflateRawSync(input, { ...options, maxOutputLength }));
      } catch (error) {
        if (!isTooLarge(error as Error) || limit <= OFF_LOOP_SIZE) return error as Error;
      }
    }
    waitingJobs.push(() =>
      inflateRaw(input, { ...options, maxOutputLength: limit, chunkSize: OFF_LOOP_SIZE }, (error, output) => {
        runningJobs--;
        startNextJob();
        later(error ?? this.#finish(input, output));
      }),
    );
    startNextJob();
    return undefined;
  }

  #finish(input: Buffer, result: unknown): Outcome {
    const { buffer: output, engine } = result as Inflated;
    // zlib stops at a final block of the sender's, which only one byte of padding may follow.
    if (engine.bytesWritten < input.length - TAIL.length - 1)
      return new Error('data follows the final block');
    if (!this.#keepsContext || output.length === 0) return output;
    const before = this.#window;
    const length = Math.min((before?.length ?? 0) + output.length, WINDOW);
    const window = before?.length === length ? before : Buffer.allocUnsafeSlow(length);
    const kept = Math.max(length - output.length, 0);
    before?.copy(window, 0, before.length - kept);
    output.copy(window, kept, output.length - (length - kept));
    this.#window = window;
    return output;
  }
}

export function isTooLarge(error: NodeJS.ErrnoException): boolean {
  return error.code === 'ERR_BUFFER_TOO_LARGE';
}

function startNextJob(): void {
  if (runningJobs === MAX_JOBS || waitingJobs.length === 0) return;
  runningJobs++;
  // The job must not run in the async context of whoever finished before it.
  withoutContext(waitingJobs.shift() as () => void);
}
