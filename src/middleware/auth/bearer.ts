import { timingSafeEqual } from 'node:crypto';

import type { HttpContext } from '../../server/context.js';
import type { Middleware } from '../../server/routing/compose.js';
import { checkTypes, invalidOption, knownOptions } from '../../types/checks.js';
import { quote } from '../../types/errors.js';
import { digest } from '../digest.js';
import type { Verdict } from './credentials.js';
import { TOKEN_OPTIONS, tokenAuth, type TokenOptions } from './token.js';

export interface BearerAuthOptions<State = unknown, User = unknown> extends TokenOptions {
  /** Tokens by the name of their user. They are compared in constant time. */
  tokens?: Readonly<Record<string, string>>;
  /** In place of `tokens`. Returns the user, or `false`. */
  verify?: (token: string, ctx: HttpContext<unknown, State>) => Verdict<User>;
  /** When the token that `verify` accepted runs out: a date, or milliseconds since 1970. */
  expires?: (user: User) => Date | number | undefined;
}

/**
 * Authentication by opaque tokens, such as API keys. Leaves `ctx.state.user`.
 *
 * @example
 * app.ws('/live', bearerAuth({ query: 'token', verify: (token) => users.byToken(token) }), handlers);
 */
export function bearerAuth<State = unknown, User = unknown>(
  options: BearerAuthOptions<State, User>,
): Middleware<State, unknown> {
  knownOptions('bearerAuth', options, ['tokens', 'verify', 'expires', ...TOKEN_OPTIONS]);
  checkTypes('bearerAuth', options, { verify: 'function', expires: 'function' });
  const { tokens, expires } = options;
  const verify = tokens ? compileTokens(tokens) : options.verify;
  if (!verify || (tokens && options.verify))
    throw invalidOption('bearerAuth', 'give either tokens or verify');

  return tokenAuth('bearerAuth', options, async (token, ctx) => {
    const user = await verify(token, ctx);
    if (!user) return { refused: 'The token is not valid' };
    const expiry = expires?.(user as User)?.valueOf();
    if (expiry !== undefined && !Number.isFinite(expiry))
      throw invalidOption('bearerAuth', 'expires must return a valid date, a number or undefined');
    return { state: { user }, expiry };
  });
}

function compileTokens(tokens: Readonly<Record<string, unknown>>): (token: string) => string | undefined {
  // The letters of one text would each pass for a token.
  const entries = typeof tokens === 'object' && !Array.isArray(tokens) ? Object.entries(tokens) : [];
  if (entries.length === 0) throw invalidOption('bearerAuth', 'tokens must be an object of tokens by name');
  const known = entries.map(([name, token]) => {
    if (typeof token === 'string' && token !== '') return { name, expected: digest(token) };
    throw invalidOption('bearerAuth', `the user ${quote(name)} needs a token`);
  });
  return (token) => {
    const given = digest(token);
    return known.filter(({ expected }) => timingSafeEqual(given, expected))[0]?.name;
  };
}
