// All of tidewire's foreign calls: Linux's io_setup(2), io_submit(2) and io_getevents(2), through koffi. On a
// non-blocking socket each write of a list completes within the call. The layouts are those of <linux/aio_abi.h>.
import { constants } from 'node:os';
import { isMainThread } from 'node:worker_threads';

import { loadOptional } from '../types/load-peer.js';

/** The numbers of io_setup, io_submit and io_getevents. */
const SYSTEM_CALLS: Partial<Record<string, [number, number, number]>> = {
  x64: [206, 209, 208],
  arm64: [0, 2, 4],
};
const IOCB_CMD_PWRITE = 1;
/** Sizes and offsets in 32-bit words, of `struct iocb` and of `struct io_event`. */
const IOCB = { size: 16, data: 0, opcode: 4, fd: 5, buffer: 6, length: 8 };
const EVENT = { size: 8, data: 0, result: 4 };

type SystemCall = (...args: (number | bigint)[]) => number;

interface Koffi {
  load(library: null): { func(name: string, result: string, parameters: string[]): SystemCall };
  address(memory: ArrayBufferView): bigint;
  errno(): number;
}

/** A list of writes that the kernel takes in one call. */
export interface WriteList {
  /** The memory that the writes take their bytes from. It never moves. */
  readonly memory: Buffer;
  set(index: number, fd: number, offset: number, length: number): void;
  /** Makes the first `count` writes. Each result is the bytes that the socket took: 0 on any error. */
  submit(count: number): Int32Array;
}

/** Returns the list, or why there cannot be one here. */
export function openWriteList(capacity: number, memorySize: number): WriteList | string {
  const numbers = SYSTEM_CALLS[process.arch];
  if (process.platform !== 'linux' || !numbers)
    return `${process.platform} on ${process.arch} has no io_submit`;
  // A thread that is terminated could not give its context back, and those are limited for the whole machine.
  if (!isMainThread) return 'this is a worker thread';
  const koffi = loadOptional('koffi') as Koffi | undefined;
  if (!koffi) return 'the optional dependency koffi could not be loaded';
  const [SETUP, SUBMIT, GET_EVENTS] = numbers;
  const syscall = koffi.load(null).func('syscall', 'long', Array<string>(6).fill('long'));

  // One ArrayBuffer holds all that the kernel reads or writes. It is outside the heap, where nothing moves it.
  const block = new ArrayBuffer(capacity * (8 + 4 * IOCB.size + 4 * EVENT.size) + memorySize);
  const pointers = new BigUint64Array(block, 0, capacity);
  const iocbs = new Int32Array(block, pointers.byteLength, capacity * IOCB.size);
  const events = new Int32Array(block, iocbs.byteOffset + iocbs.byteLength, capacity * EVENT.size);
  const memory = Buffer.from(block, events.byteOffset + events.byteLength);
  const results = new Int32Array(capacity);
  const [memoryAt, iocbsAt, pointersAt, eventsAt] = [memory, iocbs, pointers, events].map((array) =>
    Number(koffi.address(array)),
  ) as [number, number, number, number];

  if (syscall(SETUP, capacity, pointersAt, 0, 0, 0) !== 0)
    return `io_setup failed with errno ${koffi.errno()}`;
  const context = pointers[0] as bigint;
  if (syscall(SUBMIT, context, 0, 0, 0, 0) !== 0 || syscall(GET_EVENTS, context, 0, 0, eventsAt, 0) !== 0)
    return `io_submit failed with errno ${koffi.errno()}`;
  for (let index = 0; index < capacity; index++) {
    pointers[index] = BigInt(iocbsAt + 4 * IOCB.size * index);
    iocbs[IOCB.size * index + IOCB.data] = index;
    iocbs[IOCB.size * index + IOCB.opcode] = IOCB_CMD_PWRITE;
  }

  return {
    memory,
    set(index, fd, offset, length) {
      const at = IOCB.size * index;
      iocbs[at + IOCB.fd] = fd;
      iocbs[at + IOCB.buffer] = (memoryAt + offset) | 0;
      iocbs[at + IOCB.buffer + 1] = (memoryAt + offset) / 2 ** 32;
      iocbs[at + IOCB.length] = length;
    },
    submit(count) {
      results.fill(0, 0, count);
      for (let next = 0; next < count;) {
        let pending = syscall(SUBMIT, context, count - next, pointersAt + 8 * next, 0, 0);
        // A write that the kernel refuses ends the list there. It is passed over, and keeps its 0.
        next += Math.max(pending, 1);
        while (pending > 0) {
          const got = syscall(GET_EVENTS, context, pending, pending, eventsAt, 0);
          if (got < 0 && koffi.errno() !== constants.errno.EINTR)
            throw new Error(`io_getevents failed with errno ${koffi.errno()}`);
          for (let at = 0; at < EVENT.size * got; at += EVENT.size)
            results[events[at + EVENT.data] as number] = Math.max(events[at + EVENT.result] as number, 0);
          pending -= Math.max(got, 0);
        }
      }
      return results;
    },
  };
}
