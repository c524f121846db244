export const ERRORS = Object.freeze({
  UNKNOWN_TRANSPORT: 0,
  UNKNOWN_SID: 1,
  BAD_HANDSHAKE_METHOD: 2,
  BAD_REQUEST: 3,
  FORBIDDEN: 4,
  UNSUPPORTED_PROTOCOL_VERSION: 5,
});

/** Clients and dashboards match on these texts, which are those of `engine.io`. */
export const ERROR_MESSAGES = Object.freeze({
  0: 'Transport unknown',
  1: 'Session ID unknown',
  2: 'Bad handshake method',
  3: 'Bad request',
  4: 'Forbidden',
  5: 'Unsupported protocol version',
});

/** Thrown to turn a request away. Its message is the detail that tells the client the cause. */
export class Refusal extends Error {
  readonly code: keyof typeof ERROR_MESSAGES;
  readonly context: Record<string, unknown>;
  readonly status: number;

  constructor(
    name: keyof typeof ERRORS,
    detail: string,
    context: Record<string, unknown>,
    status = name === 'FORBIDDEN' ? 403 : 400,
  ) {
    super(detail);
    this.code = ERRORS[name];
    this.context = context;
    this.status = status;
  }

  toJSON(): { code: number; message: unknown; detail: string } {
    return {
      code: this.code,
      message: this.context.message || ERROR_MESSAGES[this.code],
      detail: this.message,
    };
  }
}
