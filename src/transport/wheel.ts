import { clearSharedTimeout, monotonicNow, setSharedTimeout, withoutContext } from '../types/scheduling.js';

/** Something with one pending deadline. */
export interface Alarm {
  /** The wheel's own note of the tick at which it times out; 0 while it is not set. */
  due: number;
  onTimeout(): void;
}

/**
 * One timer for any number of deadlines, running only while there is one.
 *
 * Its clock follows real time, so that pings go out when clients expect them. But one stall of the event loop
 * counts for at most half the shortest deadline, and input that arrived meanwhile is read before the next tick.
 */
export class Wheel {
  readonly #resolution: number;
  readonly #maxStride: number;
  readonly #slots = new Map<number, Set<Alarm>>();
  #tick = 0;
  /** The real time of the current tick. */
  #tickAt = 0;
  #timer: NodeJS.Timeout | undefined;

  /** `shortest` is the shortest delay that will be asked for. Alarms are at most a fifth of it off. */
  constructor(shortest: number) {
    this.#resolution = Math.min(Math.max(Math.floor(shortest / 10), 2), 250);
    this.#maxStride = Math.max(Math.floor(shortest / 2 / this.#resolution), 1);
  }

  /** Milliseconds on the wheel's clock. */
  get now(): number {
    return this.#tick * this.#resolution;
  }

  /** Sets an alarm that times out no sooner than `delay`, in place of its earlier deadline. */
  set(alarm: Alarm, delay: number): void {
    // One more, because the current tick is partly over.
    this.#insert(alarm, Math.ceil(delay / this.#resolution) + 1);
  }

  /** As `set`, but times out no later than `delay`, unless the event loop stalls. */
  setWithin(alarm: Alarm, delay: number): void {
    this.#insert(alarm, Math.max(Math.floor(delay / this.#resolution) - 1, 1));
  }

  /** The delay with which `setWithin` gives this `due` again. */
  until(due: number): number {
    return (due - this.#tick + 1) * this.#resolution;
  }

  clear(alarm: Alarm): void {
    this.#remove(alarm);
    this.#stopIfEmpty();
  }

  #insert(alarm: Alarm, ticks: number): void {
    this.#remove(alarm);
    alarm.due = this.#tick + ticks;
    const slot = this.#slots.get(alarm.due);
    if (slot) slot.add(alarm);
    else this.#slots.set(alarm.due, new Set([alarm]));
    if (this.#timer) return;
    this.#tickAt = monotonicNow();
    this.#arm();
  }

  #arm(): void {
    const delay = Math.ceil(this.#tickAt + this.#resolution - monotonicNow());
    this.#timer = setSharedTimeout(() => this.#advance(), delay).unref();
  }

  #remove(alarm: Alarm): void {
    if (alarm.due === 0) return;
    const slot = this.#slots.get(alarm.due);
    if (slot?.delete(alarm) && slot.size === 0) this.#slots.delete(alarm.due);
    alarm.due = 0;
  }

  #advance(): void {
    const elapsed = Math.max(Math.floor((monotonicNow() - this.#tickAt) / this.#resolution), 1);
    const first = this.#tick + 1;
    // The clock moves first, so that what an alarm sets counts from now.
    this.#tick += Math.min(elapsed, this.#maxStride);
    this.#tickAt += elapsed * this.#resolution;
    this.#arm();
    for (let tick = first; tick <= this.#tick; tick++) {
      for (const alarm of this.#slots.get(tick) ?? []) {
        this.#remove(alarm);
        withoutContext(() => alarm.onTimeout());
      }
    }
    this.#stopIfEmpty();
  }

  #stopIfEmpty(): void {
    if (this.#slots.size > 0) return;
    clearSharedTimeout(this.#timer);
    this.#timer = undefined;
  }
}
