import type { Address, Exchange, Listener } from '../server/backend.js';
import { listenWebTransport, type WebTransportListenOptions } from '../server/webtransport/listen.js';
import { TidewireError } from '../types/errors.js';
import { clearSharedTimeout, setSharedTimeout } from '../types/scheduling.js';

/** The WebTransport listeners of an engine, until it next closes. */
export class Listeners {
  readonly #bindings: Promise<{ listener: Listener }>[] = [];
  #closing: Promise<void> | undefined;

  async add(options: WebTransportListenOptions, serve: (exchange: Exchange) => void): Promise<Address> {
    this.#checkOpen();
    const binding = listenWebTransport(options, (exchange) =>
      this.#closing ? exchange.abort() : serve(exchange),
    );
    this.#bindings.push(binding);
    const { address } = await binding;
    this.#checkOpen();
    return address;
  }

  /** Refuses new sessions, and frees the ports once `idle` resolves or `timeout` milliseconds have passed. */
  close(idle: () => Promise<void>, timeout: number): Promise<void> {
    return (this.#closing ??= this.#close(idle, timeout));
  }

  async #close(idle: () => Promise<void>, timeout: number): Promise<void> {
    if (this.#bindings.length === 0) return;
    let timer: NodeJS.Timeout | undefined;
    await Promise.race([
      idle(),
      new Promise<void>((resolve) => (timer = setSharedTimeout(resolve, timeout))),
    ]);
    clearSharedTimeout(timer);
    await Promise.allSettled(this.#bindings.map(async (binding) => (await binding).listener.destroy()));
  }

  #checkOpen(): void {
    if (this.#closing) throw new TidewireError('ERR_SERVER_CLOSED', 'The engine has closed');
  }
}
