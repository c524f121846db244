import { isPromise } from './checks.js';
import { toError } from './errors.js';
import { EventEmitter, type AnyListener, type EventMap } from './event-emitter.js';

const guards = new WeakMap<AnyListener, AnyListener>();
const errorGuards = new WeakMap<AnyListener, AnyListener>();
const originals = new WeakMap<AnyListener, AnyListener>();

/** An emitter whose listeners can throw or reject without harm to the caller or to each other. */
export abstract class GuardedEmitter<Events extends EventMap<Events>> extends EventEmitter<Events> {
  /** @internal Receives what a listener threw or rejected with. That of an error listener must not go back to it. */
  abstract fault(error: Error, inErrorListener?: boolean): void;

  /** @internal Sends the rejection of a callback's result, if it is a promise, to `fault`. */
  observe(result: unknown, inErrorListener = false): void {
    if (!isPromise(result)) return;
    result.then(undefined, (error: unknown) => this.fault(toError(error), inErrorListener));
  }

  /** @internal One guard serves a listener on every emitter, so a shared listener costs no closure each. */
  protected override wrap(listener: AnyListener, event: keyof Events): AnyListener {
    const forErrors = event === 'error';
    const known = forErrors ? errorGuards : guards;
    let guard = known.get(listener);
    if (!guard) {
      guard = function (this: GuardedEmitter<Events>, ...args): void {
        try {
          this.observe(listener.apply(this, args), forErrors);
        } catch (error) {
          this.fault(toError(error), forErrors);
        }
      };
      known.set(listener, guard);
      originals.set(guard, listener);
    }
    return guard;
  }

  /** @internal */
  protected override unwrap(stored: AnyListener): AnyListener {
    return originals.get(stored) ?? stored;
  }
}
