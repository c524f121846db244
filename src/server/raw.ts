import type { IncomingMessage, ServerResponse } from 'node:http';

import type { RawExchange } from './backend.js';

interface Exposable {
  expose(request: IncomingMessage): ServerResponse;
}

/** `ctx.raw`. An exchange keeps its short cuts until somebody asks for the response. */
export class Raw implements RawExchange {
  readonly request: IncomingMessage;
  readonly #exchange: Exposable;

  constructor(request: IncomingMessage, exchange: Exposable) {
    this.request = request;
    this.#exchange = exchange;
  }

  get response(): ServerResponse {
    return this.#exchange.expose(this.request);
  }
}
