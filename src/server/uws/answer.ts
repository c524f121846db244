import type { BackendHost, ExchangeWatcher, Reply } from '../backend.js';
import { hasNoBody } from '../response/headers.js';
import { Head } from './head.js';
import { Line } from './line.js';
import type { NativeResponse } from './module.js';

export interface AnswerTerms {
  readonly host: BackendHost;
  /** Answers tell the client not to use the connection again. */
  readonly stopping: boolean;
}

/** How many milliseconds an answer waits for the rest of its request, which saves the connection. */
const UPLOAD_GRACE = 50;

/** Writes one answer to a native response, no faster than the client reads. */
export class Answer extends Line implements Reply {
  started = false;
  readonly #terms: AnswerTerms;
  /** `sized` and `chunked` are the two ways in which uWebSockets.js takes a body. */
  #form: 'sized' | 'chunked' | 'empty';
  #head: Head | undefined;
  #size = 0;
  #offset = 0;
  #pending: string | Buffer | undefined;
  /** Whether uWebSockets.js may still keep some of a chunk. */
  #kept = false;
  #ending = false;
  #closes: boolean;
  #watcher: ExchangeWatcher | undefined;
  /** Set once the answer is out, or cut short. */
  #complete: boolean | undefined;
  #awaited = false;
  #listening = false;
  #grace: NodeJS.Timeout | undefined;
  /** While the answer is out and the request is not in: what had arrived at the last look, and when to give up. */
  #linger: { received: number; until: number } | undefined;

  constructor(native: NativeResponse, terms: AnswerTerms, method: string, closes: boolean) {
    super(native, terms.host);
    this.#terms = terms;
    this.#form = method === 'HEAD' ? 'empty' : 'sized';
    this.#closes = closes;
  }

  get open(): boolean {
    return this.native !== undefined;
  }

  watch(watcher: ExchangeWatcher): void {
    if (!this.#watcher && this.#complete !== undefined) this.#tell();
    this.#watcher = watcher;
  }

  respond(status: number, headers: string[], body: string | Buffer | undefined): boolean {
    const head = this.#start(status, headers);
    if (!head) return false;
    this.#ending = true;
    if (this.#form === 'sized') {
      this.#size = body === undefined ? 0 : (head.length ?? Buffer.byteLength(body));
      this.#pending = body;
    }
    this.upload?.answered();
    if (this.uploading) this.#grace = setTimeout(() => this.#answerEarly(), UPLOAD_GRACE);
    else this.#flush();
    return this.#complete === true;
  }

  begin(status: number, headers: string[], opener?: Buffer): void {
    const head = this.#start(status, headers);
    if (!head || this.#form === 'empty') return;
    if (head.length === undefined) this.#form = 'chunked';
    else this.#size = head.length;
    this.#listen();
    if (opener && this.#form === 'chunked') {
      this.#pending = opener;
      this.#flush();
    }
  }

  write(bytes: Buffer): boolean {
    if (this.#form === 'empty' || bytes.length === 0) return true;
    this.#add(bytes);
    this.#awaited = this.blocked || this.#complete === false;
    return !this.#awaited;
  }

  end(last?: Buffer): void {
    if (this.#ending) return;
    this.#ending = true;
    this.upload?.answered();
    this.#add(this.#form === 'empty' ? undefined : last);
  }

  /** Accepts a WebSocket. `accept` is called, corked, unless the client leaves first. */
  switchProtocols(headers: string[], accept: (native: NativeResponse) => void, left: () => void): void {
    const upgrade = (): void =>
      this.corked((native) => {
        this.release();
        native.writeStatus(new Head(101, headers).bytes);
        accept(native);
      });
    this.started = true;
    this.#watcher = { written: left, ended: left };
    // During another socket's callback, uWebSockets.js would take that socket for the upgraded one.
    if (this.fresh) upgrade();
    else setImmediate(upgrade);
  }

  override uploaded(): void {
    super.uploaded();
    if (this.#linger) setImmediate(() => this.#hangUp());
    else if (this.#stopGrace()) this.#flush();
  }

  override ring(): void {
    const linger = this.#linger;
    const received = this.upload?.received ?? 0;
    if (linger && (linger.received === received || this.host.wheel.now > linger.until)) return this.abort();
    if (linger) linger.received = received;
    super.ring();
  }

  protected override lost(): void {
    super.lost();
    this.#stopGrace();
    this.#settle(false);
  }

  protected writable(): void {
    if (!this.#listening || !this.native) return;
    this.blocked = false;
    this.#flush();
    if (!this.#awaited || this.#pending !== undefined) return;
    this.#awaited = false;
    this.#watcher?.written();
  }

  #start(status: number, headers: string[]): Head | undefined {
    this.started = true;
    if (!this.native) return undefined;
    const head = (this.#head = new Head(status, headers));
    if (hasNoBody(status) && status !== 205) this.#form = 'empty';
    this.#closes ||= head.closes;
    return head;
  }

  #add(bytes: Buffer | undefined): void {
    if (bytes) this.#pending = this.#pending ? Buffer.concat([Buffer.from(this.#pending), bytes]) : bytes;
    if (!this.blocked) this.#flush();
  }

  #flush(): void {
    // Also with nothing to write: the end of a cork sends what uWebSockets.js keeps, which nothing else would.
    this.corked((native) => this.#write(native));
    if (this.blocked && this.native) {
      this.#listen();
      this.watchTimeout();
    } else if (this.#ending && !this.native) {
      this.#settle(true);
    }
  }

  #write(native: NativeResponse): void {
    const head = this.#head;
    const empty = this.#form === 'empty' || (this.#form === 'sized' && this.#size === 0);
    if (this.#pending === undefined && !this.#ending) return;
    // Only `end` can have the socket closed, and it keeps all that the socket does not take.
    const whole = head && this.#ending && this.#form === 'sized' && this.#closes;
    if (head) {
      if (!whole && (this.#closes || this.#terms.stopping)) head.add('connection', 'close');
      if (!whole && empty && (this.#form === 'sized' || head.length !== undefined))
        head.add('content-length', this.#form === 'sized' ? 0 : (head.length as number));
      native.writeStatus(head.bytes);
      this.#head = undefined;
    }
    if (whole) native.end(this.#pending, true);
    // Given a length, older builds never take the answer for complete.
    else if (empty) native.endWithoutBody();
    else if (!(this.#form === 'sized' ? this.#writeSized(native) : this.#writeChunked(native))) return;
    this.#pending = undefined;
    this.release();
  }

  /** True if the body is complete. */
  #writeSized(native: NativeResponse): boolean {
    const pending = this.#pending;
    if (pending === undefined) {
      // The body is shorter than it was said to be.
      this.abort();
      return false;
    }
    if (native.tryEnd(pending, this.#size)[1]) return true;
    const taken = native.getWriteOffset() - this.#offset;
    const rest = (typeof pending === 'string' ? Buffer.from(pending) : pending).subarray(taken);
    this.#offset += taken;
    this.blocked = rest.length > 0;
    this.#pending = this.blocked ? rest : undefined;
    return false;
  }

  #writeChunked(native: NativeResponse): boolean {
    let rest = this.#pending as Buffer | undefined;
    while (rest?.length && !this.blocked) {
      // Only a write tells whether the chunk before has left, so it is asked with a single byte.
      const size = this.#kept ? 1 : rest.length;
      this.blocked = this.#kept = !native.write(rest.subarray(0, size));
      rest = rest.subarray(size);
    }
    this.#pending = rest?.length ? rest : undefined;
    if (this.blocked || !this.#ending) return false;
    native.end();
    return true;
  }

  #listen(): void {
    if (this.#listening) return;
    this.#listening = true;
    this.native?.onWritable(() => {
      this.blocked = false;
      // Not in here: uWebSockets.js goes on using the socket's state, which the last write may free.
      setImmediate(() => this.writable());
      return true;
    });
  }

  /**
   * Answers a client that is still sending. uWebSockets.js is not told that the answer is complete, or it would
   * close the socket at once, which resets the client before it has read: RFC 9112, section 9.6.
   */
  #answerEarly(): void {
    const head = this.#head as Head;
    const length = this.#form === 'sized' ? this.#size : head.length;
    const { wheel, limits } = this.host;
    this.#grace = undefined;
    if (length !== undefined) head.add('content-length', length);
    this.corked((native) => native.writeStatus(head.add('connection', 'close').withBody(this.#pending)));
    this.#linger = { received: this.upload?.received ?? 0, until: wheel.now + limits.bodyTimeout };
    wheel.set(this, Math.min(limits.closeTimeout, limits.bodyTimeout));
    this.#settle(true);
  }

  #hangUp(): void {
    const { native } = this;
    // The body may still be being read.
    this.upload = undefined;
    this.release();
    if (native) native.close();
  }

  #stopGrace(): boolean {
    const grace = this.#grace;
    clearTimeout(grace);
    this.#grace = undefined;
    return grace !== undefined;
  }

  #settle(complete: boolean): void {
    if (this.#complete !== undefined) return;
    this.#complete = complete;
    if (this.#watcher) this.#tell();
  }

  /** Not at once: the watcher may be in the middle of the call that ended the answer. */
  #tell(): void {
    queueMicrotask(() => this.#watcher?.ended(this.#complete as boolean));
  }
}
