// What a client can do wrong within a frame. The errors carry the codes of `ws`, which applications match on.
import { TidewireError } from '../../types/errors.js';
import { closeReason, type CloseKind, type CloseReason } from '../close-reasons.js';

export interface Violation {
  readonly reason: CloseReason;
  readonly error: Error;
}

export function malformed(code: string, problem: string): Violation {
  return violation('protocol-error', code, `Invalid WebSocket frame: ${problem}`);
}

/** `size` is missing for a message that went past the limit as it was inflated. */
export function tooLarge(size: number | undefined, limit: number): Violation {
  const what = size === undefined ? 'the inflated message' : `${size} bytes`;
  const code = (size ?? 0) > Number.MAX_SAFE_INTEGER ? 'DATA_PAYLOAD' : 'MESSAGE';
  return violation(
    'message-too-large',
    `UNSUPPORTED_${code}_LENGTH`,
    `${what}, over maxMessageSize of ${limit}`,
  );
}

export function tooManyFragments(limit: number): Violation {
  const message = `Too many message fragments; maxFragments is ${limit}`;
  return violation('too-many-fragments', 'TOO_MANY_BUFFERED_PARTS', message);
}

export function invalidText(): Violation {
  const error = new TidewireError('ERR_INVALID_DATA', 'The text of a frame is not valid UTF-8');
  return { reason: closeReason('invalid-payload', error.message), error };
}

export function invalidCompression(error: Error): Violation {
  return { reason: closeReason('invalid-payload', error.message), error };
}

function violation(kind: CloseKind, code: string, message: string): Violation {
  const error = Object.assign(new RangeError(message), { code: `WS_ERR_${code}` });
  return { reason: closeReason(kind, message), error };
}
