import { quote, TidewireError } from './errors.js';
import { ParameterBag } from './parameter-bag.js';

/** RFC 9110, section 5.6.2. */
export const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const NOT_FIELD_CONTENT = /[^\t\x20-\x7e\x80-\xff]/;

/**
 * A {@link ParameterBag} for HTTP headers. Names ignore letter case and are listed in lower case.
 * A name or value that could break out of its header line is refused with `ERR_INVALID_HEADER`.
 */
export class HeaderBag extends ParameterBag {
  /** @internal */
  protected override canonical(key: string): string {
    return key.toLowerCase();
  }

  /** @internal */
  protected override admit(key: string, value: unknown): string {
    if (!TOKEN.test(key)) throw new TidewireError('ERR_INVALID_HEADER', `${quote(key)} is not a header name`);
    const text = String(value);
    if (value === undefined || NOT_FIELD_CONTENT.test(text)) {
      const fault = value === undefined ? 'is undefined' : 'holds a control character or one beyond Latin-1';
      throw new TidewireError('ERR_INVALID_HEADER', `The value of the header ${key} ${fault}`);
    }
    return text;
  }
}
