export interface Scalars {
  string: string;
  integer: number;
  number: number;
  bigint: bigint;
  boolean: boolean;
  date: Date;
}

export interface Scalar<Value = unknown> {
  /** Completes "Must be". */
  expected: string;
  /** `undefined` if the text is no such value. */
  parse(text: string): Value | undefined;
}

const INTEGER = /^[+-]?\d{1,100}$/;
const DECIMAL = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
/** The sign of the offset may be a space, which is what an unescaped `+` becomes in a query. */
const ISO_DATE = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(?:Z|([+ -])(\d\d):?(\d\d)))?$/i;

export const SCALARS: { readonly [Name in keyof Scalars]: Scalar<Scalars[Name]> } = {
  string: { expected: 'text', parse: (text) => text },
  integer: {
    expected: 'a whole number',
    parse: (text) => (INTEGER.test(text) && Number.isSafeInteger(Number(text)) ? Number(text) : undefined),
  },
  number: {
    expected: 'a number',
    parse: (text) => (DECIMAL.test(text) && Number.isFinite(Number(text)) ? Number(text) : undefined),
  },
  bigint: { expected: 'a whole number', parse: (text) => (INTEGER.test(text) ? BigInt(text) : undefined) },
  boolean: {
    expected: 'true or false',
    parse: (text) =>
      /^(true|1|yes|on)$/i.test(text) ? true : /^(false|0|no|off)$/i.test(text) ? false : undefined,
  },
  date: { expected: 'a date such as 2030-01-31 or 2030-01-31T12:00:00Z', parse: parseDate },
};

/** `Date` alone guesses at other spellings, and takes 30 February for a day in March. */
function parseDate(text: string): Date | undefined {
  const [, day, time = '00:00', sign, hours = '00', minutes = '00'] = ISO_DATE.exec(text) ?? [];
  if (day === undefined) {
    // The form that HTTP headers use.
    const date = new Date(text);
    return !Number.isNaN(date.getTime()) && date.toUTCString() === text ? date : undefined;
  }
  const date = new Date(`${day}T${time}${sign === '-' ? '-' : '+'}${hours}:${minutes}`);
  return !Number.isNaN(date.getTime()) && new Date(day).toISOString().startsWith(day) ? date : undefined;
}
