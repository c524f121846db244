import type { HttpContext } from '../../server/context.js';
import { knownOptions, oneOf } from '../../types/checks.js';
import { quote, TidewireError } from '../../types/errors.js';
import { SCALARS, type Scalar, type Scalars } from './scalars.js';
import { ValidationError } from './validation-error.js';

/** The name of a type, that name with `[]` for a list, or the texts that are allowed. */
export type ValueType = keyof Scalars | `${keyof Scalars}[]` | readonly string[];

export interface ValueOptions<Default = unknown> {
  /** Stands for a value that is missing. Without this key the value is required; `undefined` makes it optional. */
  default?: Default;
  /** The least and the most that a number may be. */
  min?: number | bigint;
  max?: number | bigint;
}

type ValueOf<Type> = Type extends keyof Scalars
  ? Scalars[Type]
  : Type extends `${infer Item extends keyof Scalars}[]`
    ? Scalars[Item][]
    : Type extends readonly (infer Choice)[]
      ? Choice
      : never;

type OptionsFor<Type> = ValueOptions<Readonly<ValueOf<Type>> | null | undefined>;

type Result<Type, Options> =
  ValueOf<Type> | (Options extends { default: infer Default } ? Extract<Default, null | undefined> : never);

const NAMES = Object.keys(SCALARS) as (keyof Scalars)[];
const NUMERIC = /^(integer|number|bigint)/;

/**
 * A value of the query. Of a name that repeats, the last counts, or for a list all.
 *
 * @throws A `ValidationError` that names the field.
 * @example
 * const page = readQuery(ctx, 'page', 'integer', { default: 1, min: 1 });
 */
export function readQuery<const Type extends ValueType, Options extends OptionsFor<Type> = object>(
  ctx: HttpContext<unknown, unknown>,
  name: string,
  type: Type,
  options?: Options,
): Result<Type, Options> {
  // `?draft` is a flag that is set, and `?draft=` a field that was left empty.
  const flag =
    type === 'boolean' && !ctx.query.get(name) && ctx.url.split(/[?&]/).includes(encodeURIComponent(name), 1);
  const texts = flag
    ? ['true']
    : [...ctx.query.getAll(name), ...(isList(type) ? ctx.query.getAll(`${name}[]`) : [])];
  return convert(`query.${name}`, texts, type, options) as Result<Type, Options>;
}

/** As {@link readQuery}, for one of the route's `{names}`. */
export function readParam<Params, const Type extends ValueType, Options extends OptionsFor<Type> = object>(
  ctx: HttpContext<Params, unknown>,
  name: keyof Params & string,
  type: Type,
  options?: Options,
): Result<Type, Options> {
  const text = ctx.params[name];
  return convert(`params.${name}`, typeof text === 'string' ? [text] : [], type, options) as Result<
    Type,
    Options
  >;
}

/** As {@link readQuery}, for a header. */
export function readHeader<const Type extends ValueType, Options extends OptionsFor<Type> = object>(
  ctx: HttpContext<unknown, unknown>,
  name: string,
  type: Type,
  options?: Options,
): Result<Type, Options> {
  const text = ctx.header(name);
  return convert(`headers.${name.toLowerCase()}`, text === undefined ? [] : [text], type, options) as Result<
    Type,
    Options
  >;
}

function isList(type: ValueType): boolean {
  return typeof type === 'string' && type.endsWith('[]');
}

function convert(field: string, sent: string[], type: ValueType, options: ValueOptions = {}): unknown {
  const scalar = scalarFor(type, options);
  const list = isList(type);
  const items = list ? sent.flatMap((text) => text.split(',')) : sent.slice(-1);
  // A form sends an empty text for a number or a choice that was left out.
  const texts = type === 'string' ? items : items.map((text) => text.trim()).filter((text) => text !== '');
  const refuse = (fault: string): ValidationError =>
    new ValidationError({ [field]: [fault] }, `Invalid input in ${quote(field)}: ${fault}`);

  if (texts.length === 0) {
    if ('default' in options) return options.default;
    throw refuse(`Is required, and must be ${scalar.expected}`);
  }
  const values = texts.map((text) => {
    const value = scalar.parse(text);
    if (value === undefined) throw refuse(`Must be ${scalar.expected}, not ${quote(text)}`);
    const { min = -Infinity, max = Infinity } = options;
    if (typeof value !== 'number' && typeof value !== 'bigint') return value;
    if (value < min) throw refuse(`Must be at least ${String(min)}, not ${String(value)}`);
    if (value > max) throw refuse(`Must be at most ${String(max)}, not ${String(value)}`);
    return value;
  });
  return list ? values : values[0];
}

function scalarFor(type: ValueType, options: ValueOptions): Scalar {
  const numeric = typeof type === 'string' && NUMERIC.test(type);
  knownOptions(`A value of type ${String(type)}`, options, numeric ? ['default', 'min', 'max'] : ['default']);
  for (const name of ['min', 'max'] as const) {
    const bound = options[name] ?? 0;
    if (typeof bound !== 'bigint' && !Number.isFinite(bound))
      throw new TidewireError('ERR_INVALID_OPTION', `${name} must be a finite number`);
  }
  if (typeof type === 'string') return SCALARS[oneOf('The type', type.replace(/\[\]$/, ''), NAMES)];
  return { expected: `one of ${type.join(', ')}`, parse: (text) => type.find((choice) => choice === text) };
}
