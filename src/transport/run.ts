import { WRITE_SIZE } from './limits.js';
import type { Frame } from './message.js';

/** Whole frames ready to write, or one frame whose bytes are pending. */
export type Chunk = Buffer | Frame;

/**
 * The frames that a connection was sent in this turn, as a node in a tree that all connections share.
 * Connections that were sent the same frames stand on the same node, so queueing a broadcast moves one
 * pointer, and the frames are joined once.
 */
export class Run {
  readonly frame: Frame;
  readonly size: number;
  /** The child made last. A broadcast asks every run for the same child, so one is enough. */
  next: Run | undefined;
  readonly #parent: Run | undefined;
  #joined: Chunk | Chunk[] | undefined;

  private constructor(parent: Run | undefined, frame: Frame) {
    this.frame = frame;
    this.size = (parent?.size ?? 0) + frame.size;
    this.#parent = parent;
  }

  /** The run of the frames of `run`, and then `frame`. */
  static append(run: Run | undefined, frame: Frame): Run {
    if (run === undefined) return (frame.opening ??= new Run(undefined, frame));
    const { next } = run;
    return next !== undefined && next.frame === frame ? next : (run.next = new Run(run, frame));
  }

  /** The frames in as few chunks as `WRITE_SIZE` allows. A larger frame is a chunk of its own, uncopied. */
  join(): Chunk | Chunk[] {
    if (this.#parent === undefined) return this.frame.bytes ?? this.frame;
    return (this.#joined ??= joinFrames(Run.#framesOf(this)));
  }

  static #framesOf(last: Run): Frame[] {
    const frames: Frame[] = [];
    for (let run: Run | undefined = last; run; run = run.#parent) {
      frames.push(run.frame);
      // A frame that lives on, such as the ping, must not keep what followed it alive.
      run.next = undefined;
    }
    return frames.reverse();
  }
}

function joinFrames(frames: Frame[]): Chunk | Chunk[] {
  const chunks: Chunk[] = [];
  let parts: Buffer[] = [];
  let size = 0;
  for (const frame of frames) {
    const { bytes } = frame;
    if (parts.length > 0 && (bytes === undefined || size + bytes.length > WRITE_SIZE)) {
      chunks.push(concat(parts, size));
      parts = [];
      size = 0;
    }
    if (bytes === undefined) {
      chunks.push(frame);
    } else {
      parts.push(bytes);
      size += bytes.length;
    }
  }
  if (parts.length > 0) chunks.push(concat(parts, size));
  return chunks.length === 1 ? (chunks[0] as Chunk) : chunks;
}

/** Joins buffers; a single one is returned as it is. */
export function concat(parts: Buffer[], size: number, allocate = pooled): Buffer {
  if (parts.length === 1) return parts[0] as Buffer;
  const joined = allocate(size);
  let offset = 0;
  for (const part of parts) {
    joined.set(part, offset);
    offset += part.length;
  }
  return joined;
}

function pooled(size: number): Buffer {
  return Buffer.allocUnsafe(size);
}
