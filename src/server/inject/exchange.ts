import { STATUS_CODES } from 'node:http';
import { Readable } from 'node:stream';

import { WRITE_SIZE } from '../../transport/limits.js';
import { noop } from '../../types/checks.js';
import type { Exchange, ExchangeWatcher, RawExchange } from '../backend.js';
import { requestAborted } from '../http-error.js';

export interface MemoryRequest {
  method: string;
  url: string;
  secure: boolean;
  peerAddress: string;
  headers: Headers;
  body: Iterable<Uint8Array> | AsyncIterable<unknown>;
}

/** A request that came through no socket. Its answer is a `Response`, whose reader sets the pace. */
export class MemoryExchange implements Exchange {
  readonly method: string;
  readonly url: string;
  readonly httpVersion = '1.1';
  readonly secure: boolean;
  readonly peerAddress: string;
  readonly wants = undefined;
  readonly raw: RawExchange | undefined;
  started = false;
  /** Settles with the head of the answer. */
  readonly response: Promise<Response>;
  /** Called once, when the exchange is over. */
  onOver: () => void = noop;
  readonly #headers: Map<string, string>;
  readonly #source: MemoryRequest['body'];
  #resolve: (response: Response) => void = noop;
  #reject: (reason: unknown) => void = noop;
  #body: Readable | undefined;
  #output: ReadableStreamDefaultController<Uint8Array> | undefined;
  #watcher: ExchangeWatcher | undefined;
  #stalled = false;
  #over = false;

  constructor({ method, url, secure, peerAddress, headers, body }: MemoryRequest) {
    this.method = method;
    this.url = url;
    this.secure = secure;
    this.peerAddress = peerAddress;
    this.#headers = new Map(headers);
    this.#source = body;
    this.response = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
  }

  header(name: string): string | undefined {
    return this.#headers.get(name);
  }

  headerList(): readonly string[] {
    return [...this.#headers].flat();
  }

  body(): Readable {
    return (this.#body ??= Readable.from(this.#source, { objectMode: false }).on('error', (error) =>
      this.leave(error),
    ));
  }

  watch(watcher: ExchangeWatcher): void {
    this.#watcher = watcher;
  }

  respond(status: number, headers: string[], body: string | Buffer | undefined): boolean {
    this.begin(status, headers);
    this.end(typeof body === 'string' ? Buffer.from(body) : body);
    return true;
  }

  begin(status: number, list: string[]): void {
    if (this.#over) return;
    this.started = true;
    const headers = new Headers();
    for (let i = 0; i < list.length; i += 2) headers.append(list[i] as string, list[i + 1] as string);
    const bodiless = this.method === 'HEAD' || [204, 205, 304].includes(status);
    const init = { status, statusText: STATUS_CODES[status] ?? '', headers };
    this.#resolve(new Response(bodiless ? null : this.#openOutput(), init));
  }

  write(bytes: Buffer): boolean {
    if (this.#over || !this.#output) return !this.#over;
    // A copy, because the bytes may be shared with other connections or be written over.
    if (bytes.length > 0) this.#output.enqueue(new Uint8Array(bytes));
    this.#stalled = (this.#output.desiredSize ?? 0) <= 0;
    return !this.#stalled;
  }

  end(last?: Buffer): void {
    if (this.#over) return;
    if (last) this.write(last);
    this.#output?.close();
    this.#finish(true);
  }

  abort(): void {
    this.leave(requestAborted('The server cut the answer short'));
  }

  upgrade(): Error {
    return new Error('An injected request cannot be upgraded');
  }

  /** Ends the exchange as a lost connection does. The caller of `inject` gets `reason`. */
  leave(reason: unknown): void {
    if (this.#over) return;
    this.#reject(reason);
    this.#output?.error(reason);
    this.#finish(false);
  }

  #openOutput(): ReadableStream<Uint8Array> {
    return new ReadableStream<Uint8Array>(
      {
        start: (controller) => void (this.#output = controller),
        pull: () => {
          if (!this.#stalled) return;
          this.#stalled = false;
          this.#tell((watcher) => this.#over || watcher.written());
        },
        cancel: (reason) => this.leave(reason),
      },
      { highWaterMark: WRITE_SIZE, size: (chunk) => chunk.length },
    );
  }

  #finish(complete: boolean): void {
    this.#over = true;
    this.onOver();
    if (!complete) this.#body?.destroy();
    this.#tell((watcher) => watcher.ended(complete));
  }

  /** Never from inside the watcher's own call, as with a socket. */
  #tell(news: (watcher: ExchangeWatcher) => unknown): void {
    queueMicrotask(() => this.#watcher && news(this.#watcher));
  }
}
