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
  #timer: NodeJS.Timeout | undefined;

  /** `shortest` is the shortest delay that will be asked for. Alarms ring at most a fifth of it late. */
  constructor(shortest: number) {
    this.#resolution = Math.min(Math.max(Math.floor(shortest / 10), 2), 250);
  }

  /** Milliseconds on the wheel's clock. */
  get now(): number {
    return this.#tick * this.#resolution;
  }

  /** Sets an alarm, in place of its earlier deadline. */
  set(alarm: Alarm, delay: number): void {
    this.#remove(alarm);
    // One more, because the current tick is partly over.
    alarm.due = this.#tick + Math.ceil(delay / this.#resolution) + 1;
    const slot = this.#slots.get(alarm.due);
    if (slot) slot.add(alarm);
    else this.#slots.set(alarm.due, new Set([alarm]));
    this.#timer ??= setInterval(() => this.#advance(), this.#resolution).unref();
  }

  clear(alarm: Alarm): void {
    this.#remove(alarm);
    this.#stopIfEmpty();
  }

  #remove(alarm: Alarm): void {
    if (alarm.due === 0) return;
    const slot = this.#slots.get(alarm.due);
    if (slot?.delete(alarm) && slot.size === 0) this.#slots.delete(alarm.due);
    alarm.due = 0;
  }

  #advance(): void {
    for (const alarm of this.#slots.get(++this.#tick) ?? []) {
      this.#remove(alarm);
      alarm.ring();
    }
    this.#stopIfEmpty();
  }

  #stopIfEmpty(): void {
    if (this.#slots.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }
}
