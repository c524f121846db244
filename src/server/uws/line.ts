import type { Alarm } from '../../transport/wheel.js';
import type { BackendHost } from '../backend.js';
import type { NativeResponse } from './module.js';
import { Upload, type UploadOwner } from './upload.js';

/** uWebSockets.js closes a socket that is slow for 8 to 12 seconds. Renewing that this often leaves it to our limits. */
const RENEWAL = 4000;
/** In milliseconds. */
const RETRY = 10;

/** The socket under one request: whether it may still be touched, whether it is read, and its native timeout. */
export abstract class Line implements Alarm, UploadOwner {
  due = 0;
  upload: Upload | undefined;
  /** Missing once it must not be touched. */
  protected native: NativeResponse | undefined;
  protected readonly host: BackendHost;
  /** Whether a write has failed, and the socket has not been writable since. */
  protected blocked = false;
  /** True while the request's own callback runs, which is corked. */
  protected fresh = true;
  #paused = false;
  #pausing = false;
  #retry: NodeJS.Timeout | undefined;

  constructor(native: NativeResponse, host: BackendHost) {
    this.native = native;
    this.host = host;
  }

  get uploading(): boolean {
    return this.upload?.complete === false;
  }

  receive(): void {
    const upload = (this.upload = new Upload(this));
    this.native?.onData((chunk, last) => upload.add(chunk, last));
    this.watchTimeout();
  }

  /** The request's callback is about to return. With no abort handler by then, uWebSockets.js ends the process. */
  leave(): void {
    this.fresh = false;
    this.native?.onAborted(() => this.lost());
  }

  throttle(): void {
    if (!this.upload?.full) {
      // A paused socket forgets that it waited to write.
      if (this.#unpause()) this.writable();
    } else if (!this.#pausing) {
      // Not during the read, which may still bring the last byte. Resuming after that would set a timeout for good.
      this.#pausing = true;
      setImmediate(() => {
        this.#pausing = false;
        this.#pauseIfFull();
      });
    }
  }

  uploaded(): void {
    if (!this.blocked) this.host.wheel.clear(this);
  }

  ring(): void {
    if (!this.native || !(this.blocked || this.uploading)) return;
    if (!this.#paused) {
      this.native.pause();
      this.native.resume();
    }
    this.watchTimeout();
  }

  abort(): void {
    this.native?.close();
    this.lost();
  }

  protected watchTimeout(): void {
    if (this.due === 0) this.host.wheel.set(this, RENEWAL);
  }

  /** Writes in one system call. */
  protected corked(write: (native: NativeResponse) => void): void {
    const { native } = this;
    if (!native) return;
    // A write can turn the events back on by itself, and `resume` would then turn them off.
    const paused = this.#unpause();
    if (this.fresh) write(native);
    else native.cork(() => write(native));
    if (paused) this.#pauseIfFull();
  }

  /** The native response has done its work. */
  protected release(): void {
    this.native = undefined;
    if (this.due !== 0) this.host.wheel.clear(this);
  }

  protected lost(): void {
    this.release();
    clearTimeout(this.#retry);
    this.upload?.abort();
  }

  protected abstract writable(): void;

  #pauseIfFull(): void {
    if (this.#paused || !this.native || !this.uploading || !this.upload?.full) return;
    this.#paused = true;
    this.native.pause();
    // A paused socket does not tell when it is writable either.
    if (this.blocked) this.#retry = setTimeout(() => this.writable(), RETRY);
  }

  #unpause(): boolean {
    if (!this.#paused) return false;
    this.#paused = false;
    clearTimeout(this.#retry);
    this.native?.resume();
    return true;
  }
}
