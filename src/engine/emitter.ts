import { EventEmitter } from 'node:events';

import { toError } from '../types/errors.js';
import type { AnyListener, EventMap, Listener } from '../types/event-emitter.js';

/** The events that would cost something for every packet. */
const TRACED = new Set<unknown>(['packet', 'packetCreate', 'flush', 'drain']);

/** Node's emitter, as in `engine.io`, with typed events. A listener that rejects is a fault, not a crash. */
export abstract class EngineEmitter<Events extends EventMap<Events>> extends EventEmitter {
  /** @internal Whether anybody has ever listened to an event that comes with each packet. */
  traced = false;

  constructor() {
    super({ captureRejections: true });
  }

  override on<Name extends keyof Events>(event: Name, listener: Listener<Events[Name]>): this;
  override on(event: string | symbol, listener: (...args: never[]) => unknown): this;
  override on(event: string | symbol, listener: unknown): this {
    this.traced ||= TRACED.has(event);
    return super.on(event, listener as AnyListener);
  }

  override once<Name extends keyof Events>(event: Name, listener: Listener<Events[Name]>): this;
  override once(event: string | symbol, listener: (...args: never[]) => unknown): this;
  override once(event: string | symbol, listener: unknown): this {
    return super.once(event, listener as AnyListener);
  }

  override addListener(event: string | symbol, listener: unknown): this {
    return this.on(event, listener as AnyListener);
  }

  override prependListener(event: string | symbol, listener: unknown): this {
    this.traced ||= TRACED.has(event);
    return super.prependListener(event, listener as AnyListener);
  }

  /** @internal */
  override [EventEmitter.captureRejectionSymbol](error: unknown, event: unknown, first?: unknown): void {
    if (event === 'error') console.error(error);
    // The first argument of a server's `connection` event is the session that the fault belongs to.
    else (first instanceof EngineEmitter ? first : this).fault(toError(error));
  }

  /** @internal */
  abstract fault(error: Error): void;
}
