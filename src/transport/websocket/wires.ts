import { constants, deflateRaw, deflateRawSync, type ZlibOptions } from 'node:zlib';

import { Slice } from '../../types/slice.js';
import { Frame, type Message, type Wire } from '../message.js';
import { BINARY, buildFrame, COMPRESSED, plainFrame, TEXT } from './frames.js';

export interface PerMessageDeflate {
  /** Messages of fewer bytes are sent as they are. Default 1024. */
  threshold?: number;
  /** The zlib level, from 1 (fastest) to 9 (smallest). Default 6. */
  level?: number;
}

/** From this size on, compression would hold the event loop up, and runs on the thread pool. */
const OFF_LOOP_SIZE = 32 * 1024;
/** Each job holds about 300 KiB of zlib state and one of the pool's four threads. */
const MAX_JOBS = 2;

const opcode = (message: Message): number => (typeof message.data === 'string' ? TEXT : BINARY);

export const plainWire: Wire = {
  encode: (message) => new Frame(plainFrame(message.data), message),
};

/** The wires of one server. No context is kept between messages, so a frame fits all who share a window size. */
export class WebSocketWires {
  readonly #options: Required<PerMessageDeflate> | undefined;
  readonly #byWindow = new Map<number, Wire>();

  constructor(options: Required<PerMessageDeflate> | undefined) {
    this.#options = options;
  }

  /** `windowBits` is what was negotiated, or `undefined` for no compression. */
  get(windowBits: number | undefined): Wire {
    // zlib has no raw stream with a window of 8 bits, and any message may go uncompressed.
    if (!this.#options || windowBits === undefined || windowBits < 9) return plainWire;
    let wire = this.#byWindow.get(windowBits);
    if (!wire) this.#byWindow.set(windowBits, (wire = new DeflateWire(this.#options, windowBits)));
    return wire;
  }
}

class DeflateWire implements Wire {
  readonly #threshold: number;
  readonly #zlib: ZlibOptions;

  constructor({ threshold, level }: Required<PerMessageDeflate>, windowBits: number) {
    this.#threshold = threshold;
    this.#zlib = { level, windowBits, finishFlush: constants.Z_SYNC_FLUSH };
  }

  encode(message: Message): Frame {
    const length = Buffer.byteLength(message.data);
    if (length < this.#threshold) return message.frameFor(plainWire);
    if (length < OFF_LOOP_SIZE) {
      return new Frame(smallerFrame(message, length, deflateRawSync(message.data, this.#zlib)), message);
    }
    const frame = new Frame(length, message);
    enqueue((done) => {
      deflateRaw(message.data, this.#zlib, (error, deflated) => {
        done();
        frame.resolve(smallerFrame(message, length, error ? undefined : deflated));
      });
    });
    return frame;
  }
}

function smallerFrame(message: Message, length: number, deflated: Buffer | undefined): Buffer {
  // The flush ends in four fixed bytes, which the receiver puts back: RFC 7692, section 7.2.1.
  const payload = deflated?.subarray(0, -4);
  return payload && payload.length < length
    ? buildFrame(opcode(message) | COMPRESSED, payload, payload.length)
    : buildFrame(opcode(message), message.data, length);
}

type Job = (done: () => void) => void;
const waiting = new Slice<Job>();
let running = 0;

function enqueue(job: Job): void {
  if (running === MAX_JOBS) return void waiting.push(job);
  running++;
  job(() => {
    running--;
    const next = waiting.shift();
    if (next) enqueue(next);
  });
}
