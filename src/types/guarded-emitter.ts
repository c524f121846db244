import { isPromise } from './checks.js';
import { toError } from './errors.js';
import { EventEmitter, type AnyListener, type EventMap } from './event-emitter.js';

const guards = new WeakMap<AnyListener, AnyListener>();
const originals = new WeakMap<AnyListener, AnyListener>();

/** An emitter whose listeners can throw or reject without harm to the caller or to each other. */
export abstract class GuardedEmitter<Events extends EventMap<Events>> extends EventEmitter<Events> {
  /** @internal Receives what a listener threw or rejected with. */
  abstract fault(error: Error, listener?: unknown): void;

  /** @internal Sends the rejection of a callback's result, if it is a promise, to `fault`. */
  observe(result: unknown, listener?: unknown): void {
    if (!isPromise(result)) return;
    result.then(undefined, (error: unknown) => this.fault(toError(error), listener));
  }

  /** @internal What an error listener throws must not be sent back to it. */
  protected isErrorListener(listener: unknown): boolean {
    return this.listeners('error' as keyof Events).some((own) => own === listener);
  }

  /** @internal One guard serves a listener on every emitter, so a shared listener costs no closure each. */
  protected override wrap(listener: AnyListener): AnyListener {
    let guard = guards.get(listener);
    if (!guard) {
      guard = function (this: GuardedEmitter<Events>, ...args): void {
        try {
          this.observe(listener.apply(this, args), listener);
        } catch (error) {
          this.fault(toError(error), listener);
        }
      };
      guards.set(listener, guard);
      originals.set(guard, listener);
    }
    return guard;
  }

  /** @internal */
  protected override unwrap(stored: AnyListener): AnyListener {
    return originals.get(stored) ?? stored;
  }
}
