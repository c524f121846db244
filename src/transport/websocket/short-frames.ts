// Short, whole, uncompressed messages are most of the traffic, and `ws` spends more on one than all the rest of
// an echo does. They are read here. Every other frame, and so every malformed one, is left to `ws`.
import type { Writable } from 'node:stream';

import { BINARY, TEXT } from './frames.js';

/** The parser of `ws`, with the private members that tell where it is. */
export interface Parser extends Writable {
  readonly _state?: number;
  readonly _bufferedBytes?: number;
  readonly _fragmented?: number;
  readonly _opcode?: number;
  readonly _errored?: boolean;
}

export interface FrameTaker {
  take(chunk: Buffer, start: number, end: number, binary: boolean): void;
}

const [CLOSE, MASKED, HEADER] = [8, 0x80, 6];

/** Whether the parser has handed on all that it was given, and can take more. False if its members have changed. */
export function betweenMessages(parser: Parser): boolean {
  return (
    parser._state === 0 &&
    parser._bufferedBytes === 0 &&
    parser._fragmented === 0 &&
    parser._errored === false &&
    parser._opcode !== CLOSE &&
    parser.writableLength === 0
  );
}

/** Unmasks the short messages at the start of a chunk in place, and hands them on. Returns where it stopped. */
export function readShortFrames(chunk: Buffer, limit: number, taker: FrameTaker): number {
  const longest = Math.min(limit, 125);
  let at = 0;
  while (at + HEADER <= chunk.length) {
    const first = chunk[at];
    const length = (chunk[at + 1] as number) - MASKED;
    const start = at + HEADER;
    const end = start + length;
    if ((first !== TEXT && first !== BINARY) || length < 0 || length > longest || end > chunk.length) break;
    unmask(chunk, start, end);
    taker.take(chunk, start, end, first === BINARY);
    at = end;
  }
  return at;
}

/** The mask is the four bytes before `start`. */
function unmask(chunk: Buffer, start: number, end: number): void {
  const a = chunk[start - 4] as number;
  const b = chunk[start - 3] as number;
  const c = chunk[start - 2] as number;
  const d = chunk[start - 1] as number;
  let at = start;
  for (; at + 4 <= end; at += 4) {
    (chunk[at] as number) ^= a;
    (chunk[at + 1] as number) ^= b;
    (chunk[at + 2] as number) ^= c;
    (chunk[at + 3] as number) ^= d;
  }
  if (at < end) (chunk[at] as number) ^= a;
  if (at + 1 < end) (chunk[at + 1] as number) ^= b;
  if (at + 2 < end) (chunk[at + 2] as number) ^= c;
}
