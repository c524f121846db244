import { STATUS_CODES } from 'node:http';

import { TidewireError } from '../types/errors.js';
import { HeaderBag } from '../types/header-bag.js';
import type { ParameterInit } from '../types/parameter-bag.js';

export interface HttpErrorOptions extends ErrorOptions {
  /** Headers for the answer, such as `WWW-Authenticate`. */
  headers?: ParameterInit;
}

/**
 * Throw it to answer with a status. Its message is shown to the client; that of any other error is not.
 *
 * @example
 * throw new HttpError(401, 'Log in first', { headers: { 'www-authenticate': 'Bearer' } });
 */
export class HttpError extends TidewireError {
  override name = 'HttpError';
  readonly status: number;
  readonly headers: HeaderBag;

  constructor(status: number, message?: string, options?: HttpErrorOptions) {
    super('ERR_HTTP', message ?? titleOf(status), options);
    this.status = checkStatus(status, 400);
    this.headers = new HeaderBag(options?.headers);
  }

  /** Problem details, as in RFC 9457. */
  toJSON(): { title: string; status: number; detail: string } {
    return { title: titleOf(this.status), status: this.status, detail: this.message };
  }
}

export function checkStatus(status: number, min: number): number {
  if (Number.isInteger(status) && status >= min && status <= 599) return status;
  throw new TidewireError('ERR_INVALID_STATUS_CODE', `A status must be from ${min} to 599, not ${status}`);
}

export function requestAborted(cause = 'The client left before the answer was complete'): TidewireError {
  return new TidewireError('ERR_REQUEST_ABORTED', cause);
}

export function tooLate(call: string): TidewireError {
  const message = `${call} came after the request had ended with its handler. Await the work, or return its promise`;
  return new TidewireError('ERR_RESPONSE_ALREADY_WRITTEN', message);
}

function titleOf(status: number): string {
  return STATUS_CODES[status] ?? 'Error';
}
