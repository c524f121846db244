/** Something with one pending deadline. */
export interface Alarm {
  /** The wheel's own note of the tick at which it rings; 0 while it is not set. */
  due: number;
  ring(): void;
}

/**
 * One timer for any number of deadlines, running only while there is one.
 *
 * Time is counted in ticks that really ran. A stalled event loop therefore costs each deadline one tick,
 * and input that arrived meanwhile is read before the next.
 */
export class Wheel {
  readonly #resolution: number;
  readonly #slots = new Map<number, Set<Alarm>>();
  #tick = 0;
  #tickAt = -Infinity;
  #timer: NodeJS.Timeout | undefined;

  /** `shortest` is the shortest delay that will be asked for. Alarms are at most a fifth of it off. */
  constructor(shortest: number) {
    this.#resolution = Math.min(Math.max(Math.floor(shortest / 10), 2), 250);
  }

  /** Milliseconds on the wheel's clock. */
  get now(): number {
    return this.#tick * this.#resolution;
  }

  /** Sets an alarm that rings no sooner than `delay`, in place of its earlier deadline. */
  set(alarm: Alarm, delay: number): void {
    // One more, because the current tick is partly over.
    this.#insert(alarm, Math.ceil(delay / this.#resolution) + 1);
  }

  /** As `set`, but rings no later than `delay`, unless the event loop stalls. */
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
    if (!this.#timer) this.#arm();
  }

  /** Aims at the next tick's own time, so that lateness does not add up. Ticks that a stall took are not made up. */
  #arm(): void {
    const now = performance.now();
    this.#tickAt =
      this.#tickAt + this.#resolution > now
        ? Math.min(this.#tickAt, now) + this.#resolution
        : now + this.#resolution;
    this.#timer = setTimeout(() => this.#advance(), Math.ceil(this.#tickAt - now)).unref();
  }

  #remove(alarm: Alarm): void {
    if (alarm.due === 0) return;
    const slot = this.#slots.get(alarm.due);
    if (slot?.delete(alarm) && slot.size === 0) this.#slots.delete(alarm.due);
    alarm.due = 0;
  }

  #advance(): void {
    this.#arm();
    for (const alarm of this.#slots.get(++this.#tick) ?? []) {
      this.#remove(alarm);
      alarm.ring();
    }
    this.#stopIfEmpty();
  }

  #stopIfEmpty(): void {
    if (this.#slots.size > 0) return;
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
