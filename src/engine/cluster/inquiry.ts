import { requestAborted } from '../../server/http-error.js';
import { Slice } from '../../types/slice.js';
import { Refusal } from '../refusal.js';
import { errorOf, type Note, type Opening } from './notes.js';
import type { Break, Tunnel, TunnelEnd } from './tunnel.js';

/** The forwarder's end of a tunnel while a request waits for the owner's answer. */
export class Inquiry implements TunnelEnd {
  readonly tunnel: Tunnel;
  /** Whether the owner gave the request up, and has no answer for it. */
  dropped = false;
  readonly #sid: string;
  readonly #inbox = new Slice<Note | Buffer>();
  #error: Error | undefined;
  #wake: (() => void) | undefined;

  constructor(tunnel: Tunnel, opening: Opening) {
    this.tunnel = tunnel;
    this.#sid = opening.query.sid;
    tunnel.end = this;
    tunnel.send(opening);
  }

  /** What the owner sent next. Once nothing more will come, it rejects with the cause. */
  async next(): Promise<Note | Buffer> {
    for (;;) {
      const item = this.#inbox.shift();
      if (item) return item;
      if (this.#error) throw this.#error;
      await new Promise<void>((resolve) => (this.#wake = resolve));
    }
  }

  /** @throws If the tunnel has ended. */
  requireOpen(): void {
    if (this.#error) throw this.#error;
  }

  fail(error: Error): void {
    this.#error ??= error;
    this.#wake?.();
  }

  data(bytes: Buffer): void {
    this.#inbox.push(bytes);
    this.#wake?.();
  }

  note(note: Note): void {
    if (note.is === 'failed') return this.fail(errorOf(note));
    if (note.is === 'cut') {
      this.dropped = true;
      return this.fail(requestAborted('The session has closed'));
    }
    this.#inbox.push(note);
    this.#wake?.();
  }

  broken({ gone, message }: Break): void {
    const detail = `The session has ended: ${message}`;
    const sid = this.#sid;
    this.fail(
      gone
        ? new Refusal('UNKNOWN_SID', detail, { sid })
        : new Refusal('BAD_REQUEST', detail, { name: 'OWNER_UNREACHABLE', sid }, 503),
    );
  }
}
