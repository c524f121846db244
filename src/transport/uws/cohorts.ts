// A native call for each message and socket costs a third of a burst. So the sockets that keep being sent the same
// bursts share a native topic, and each message is published once for them all. uWebSockets.js sends what was
// published to a socket before anything that is sent to it directly, which keeps the order.
import { queueSharedMicrotask } from '../../types/scheduling.js';
import { CORK_SIZE, type NativeSocket } from './native.js';
import type { Part } from './parts.js';

export interface Publisher {
  publish(topic: string, payload: Uint8Array, binary: boolean, compress: boolean): boolean;
}

/** The sockets on one native topic. */
export interface Cohort {
  readonly topic: string;
  size: number;
  /** How many of them are to get the burst at hand. */
  present: number;
}

export interface Member {
  readonly socket: NativeSocket | undefined;
  cohort: Cohort | undefined;
  sendEach(parts: readonly Part[]): unknown;
}

/** Fewer messages do not repay a subscription. After more, uWebSockets.js would begin a second write. */
const [MIN_BURST, MAX_BURST] = [4, 32];
/** A cohort serves only if all its sockets get the burst, so it is kept small. */
const [MIN_SIZE, MAX_SIZE] = [16, 256];

/** The cohorts of one native app. */
export class Cohorts {
  readonly #app: Publisher;
  #parts: readonly Part[] | undefined;
  #suits = false;
  #members: Member[] = [];
  #made = 0;

  constructor(app: Publisher) {
    this.#app = app;
  }

  /** True if it will send the parts. It takes them only from the second socket on that is given the same. */
  gather(member: Member, parts: readonly Part[], size: number): boolean {
    if (parts !== this.#parts) {
      this.settle();
      if (parts.length < MIN_BURST || parts.length > MAX_BURST || size >= CORK_SIZE) return false;
      this.#parts = parts;
      this.#suits = parts.every(({ kind }) => kind === 'message');
      return false;
    }
    if (this.#suits && this.#members.push(member) === 1) queueSharedMicrotask(this.settle);
    return this.#suits;
  }

  /** Sends what has been gathered. It must come before anything else is done to one of those sockets. */
  readonly settle = (): void => {
    const members = this.#members;
    if (members.length === 0) return;
    const parts = this.#parts as readonly Part[];
    this.#members = [];
    const strays: Member[] = [];
    const whole = new Set<Cohort>();
    for (const { cohort } of members)
      if (cohort && ++cohort.present === cohort.size && cohort.size >= MIN_SIZE) whole.add(cohort);
    for (const member of members) {
      if (member.cohort) member.cohort.present = 0;
      if (!member.cohort || !whole.has(member.cohort)) strays.push(member);
    }
    for (let at = 0; at < strays.length; at += MAX_SIZE) {
      const group = strays.slice(at, at + MAX_SIZE);
      if (group.length >= MIN_SIZE) whole.add(this.#found(group));
      else for (const member of group) member.sendEach(parts);
    }
    for (const { topic } of whole)
      for (const { payload, binary, compress } of parts) this.#app.publish(topic, payload, binary, compress);
  };

  #found(members: readonly Member[]): Cohort {
    const cohort = { topic: (++this.#made).toString(36), size: members.length, present: 0 };
    for (const member of members) {
      // In this order: older builds drop what is pending when a socket leaves its last topic.
      member.socket?.subscribe(cohort.topic);
      leave(member);
      member.cohort = cohort;
    }
    return cohort;
  }
}

export function leave(member: Member): void {
  const { cohort } = member;
  if (!cohort) return;
  cohort.size--;
  member.socket?.unsubscribe(cohort.topic);
  member.cohort = undefined;
}
