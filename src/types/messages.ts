/** A numeric code with an optional text, as protocols put on the wire. */
export class CodeMessage {
  readonly code: number;
  readonly message: string;

  constructor(code: number, message = '') {
    this.code = code;
    this.message = message;
  }

  /** An empty message is left out. */
  toJSON(): { code: number; message?: string } {
    return this.message === '' ? { code: this.code } : { code: this.code, message: this.message };
  }
}

/** A {@link CodeMessage} with the request that caused it and further detail. */
export class ErrorMessage<Request = unknown> extends CodeMessage {
  /** Never serialised: a request holds cookies and credentials. */
  readonly req: Request | undefined;
  readonly context: Record<string, unknown> | undefined;

  constructor(code: number, message = '', detail: { req?: Request; context?: Record<string, unknown> } = {}) {
    super(code, message);
    this.req = detail.req;
    this.context = detail.context;
  }

  override toJSON(): { code: number; message?: string; context?: Record<string, unknown> } {
    const { context } = this;
    return context && Object.keys(context).length > 0 ? { ...super.toJSON(), context } : super.toJSON();
  }
}
