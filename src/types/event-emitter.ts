import { EventEmitter as Registry } from 'eventemitter3';

import { TidewireError } from './errors.js';

/** Maps each event's name to its arguments. */
export type EventMap<Events> = { [Name in keyof Events]: unknown[] };
export type Listener<Args extends unknown[]> = (...args: Args) => unknown;
/** Listeners by event name, to register together. */
export type ListenerTable<Events extends EventMap<Events>> = {
  [Name in keyof Events]?: Listener<Events[Name]> | readonly Listener<Events[Name]>[];
};

export type AnyListener = Listener<unknown[]>;
type EventName = string | symbol;

/**
 * A typed event emitter. An `error` event with no listener is not thrown, and an emitter that nobody listens
 * to allocates nothing.
 *
 * @example
 * const door = new EventEmitter<{ knock: [times: number] }>();
 * door.on('knock', (times) => console.log(times));
 * door.emit('knock', 3);
 */
export class EventEmitter<Events extends EventMap<Events> = Record<EventName, unknown[]>> {
  #registry: Registry | undefined;

  on<Name extends keyof Events>(event: Name, ...listeners: Listener<Events[Name]>[]): this {
    return this.#add('on', event, listeners);
  }

  /** Another name for {@link on}. */
  addListener<Name extends keyof Events>(event: Name, ...listeners: Listener<Events[Name]>[]): this {
    return this.#add('on', event, listeners);
  }

  /** Each listener is removed just before its first call. */
  once<Name extends keyof Events>(event: Name, ...listeners: Listener<Events[Name]>[]): this {
    return this.#add('once', event, listeners);
  }

  /** Registers every listener of a table. */
  addListeners(table: ListenerTable<Events>): this {
    for (const event of Reflect.ownKeys(table) as (keyof Events)[]) {
      this.#add('on', event, [table[event] ?? []].flat());
    }
    return this;
  }

  off<Name extends keyof Events>(event: Name, listener: Listener<Events[Name]>): this {
    this.removeListener(event, listener);
    return this;
  }

  /** Removes every registration of `listener` for `event`, and tells whether there was one. */
  removeListener<Name extends keyof Events>(event: Name, listener: Listener<Events[Name]>): boolean {
    const before = this.listenerCount(event);
    // The registry would take a missing listener to mean all of them.
    if (before === 0 || typeof listener !== 'function') return false;
    this.#registry?.removeListener(event as EventName, this.wrap(listener as AnyListener, event));
    return this.listenerCount(event) < before;
  }

  /** Removes the listeners of one event, or of all, and tells whether there were any. */
  removeAllListeners(event?: keyof Events): boolean {
    const events = event === undefined ? this.eventNames() : [event];
    const found = events.some((name) => this.listenerCount(name) > 0);
    for (const name of events) this.#registry?.removeListener(name as EventName);
    return found;
  }

  /** Calls the listeners in the order of their registration, and tells whether there were any. */
  emit<Name extends keyof Events>(event: Name, ...args: Events[Name]): boolean {
    return this.#registry !== undefined && this.#registry.emit(event as EventName, ...args);
  }

  eventNames(): (keyof Events)[] {
    return (this.#registry?.eventNames() ?? []) as (keyof Events)[];
  }

  listenerCount(event: keyof Events): number {
    return this.#registry?.listenerCount(event as EventName) ?? 0;
  }

  /** A copy of the event's listeners. */
  listeners<Name extends keyof Events>(event: Name): Listener<Events[Name]>[] {
    return (this.#registry?.listeners(event as EventName) ?? []).map((stored) => this.unwrap(stored));
  }

  /** @internal Whether a listener was ever added. */
  get observed(): boolean {
    return this.#registry !== undefined;
  }

  /** @internal What is stored for a listener. The same arguments must always give the same function. */
  protected wrap(listener: AnyListener, _event: keyof Events): AnyListener {
    return listener;
  }

  /** @internal The reverse of `wrap`. */
  protected unwrap(stored: AnyListener): AnyListener {
    return stored;
  }

  #add(method: 'on' | 'once', event: keyof Events, listeners: readonly unknown[]): this {
    if (!listeners.every((listener) => typeof listener === 'function')) {
      throw new TidewireError('ERR_INVALID_ARGUMENT', `A listener for ${String(event)} is not a function`);
    }
    this.#registry ??= new Registry();
    for (const listener of listeners) {
      this.#registry[method](event as EventName, this.wrap(listener as AnyListener, event), this);
    }
    return this;
  }
}
