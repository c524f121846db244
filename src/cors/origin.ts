import { quote, TidewireError } from '../types/errors.js';

/** `'*'`, an origin, a pattern, `true` for any origin, `false` for none, or a list of these. */
export type OriginRule = boolean | string | RegExp | readonly OriginRule[];

/** The value of `Access-Control-Allow-Origin` for a request's origin, or `undefined` to deny it. */
export type OriginTest = (origin: string | undefined) => string | undefined;

export function isWildcard(rule: OriginRule): boolean {
  return rule === '*' || (isList(rule) && rule.some(isWildcard));
}

export function compileRule(rule: OriginRule): OriginTest {
  if (isWildcard(rule)) return () => '*';
  const matches = matcher(rule);
  return (origin) => (origin !== undefined && matches(origin) ? origin : undefined);
}

function matcher(rule: OriginRule): (origin: string) => boolean {
  if (typeof rule === 'boolean') return () => rule;
  // `search` ignores `lastIndex`, with which a global pattern would deny every second request.
  if (rule instanceof RegExp) return (origin) => origin.search(rule) >= 0;
  if (isList(rule)) {
    const matchers = rule.map(matcher);
    return (origin) => matchers.some((matches) => matches(origin));
  }
  const allowed = canonical(rule);
  return (origin) => origin.toLowerCase() === allowed;
}

/** The origin as a browser writes it: lower case, with no default port and no final slash. */
function canonical(origin: unknown): string {
  if (origin === 'null') return origin;
  const url =
    typeof origin === 'string' && !origin.includes('*') && URL.canParse(origin) ? new URL(origin) : undefined;
  if (url?.host && /^\/?$/.test(url.pathname + url.search + url.hash + url.username)) {
    return `${url.protocol}//${url.host}`.toLowerCase();
  }
  const given = typeof origin === 'string' ? quote(origin) : typeof origin;
  throw new TidewireError(
    'ERR_INVALID_OPTION',
    `cors: ${given} is not an origin such as "https://app.example"; for several, use a list or a RegExp`,
  );
}

function isList(rule: OriginRule): rule is readonly OriginRule[] {
  return Array.isArray(rule);
}
