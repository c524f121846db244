import type { AnyContext } from '../../server/routing/compose.js';
import { invalidOption } from '../../types/checks.js';

/** What `basicAuth` and `bearerAuth` leave. With `optional`, wrap it in `Partial`. */
export interface UserState<User = string> {
  user: User;
}

/** The user, or a refusal. Any value that is not truthy refuses. */
export type Verdict<User> = User | false | null | undefined | PromiseLike<User | false | null | undefined>;

/** What follows the scheme in `Authorization`. `scheme` is in lower case. */
export function credentialsOf(ctx: AnyContext, scheme: string): string | undefined {
  const [, given, credentials = ''] = /^(\S+)(?:[ \t]+(.*))?$/s.exec(ctx.header('authorization') ?? '') ?? [];
  return given?.toLowerCase() === scheme ? credentials : undefined;
}

/** The start of a `WWW-Authenticate` header. */
export function challengeFor(owner: string, scheme: string, realm = 'Restricted'): string {
  if (typeof realm !== 'string' || /[^ -~]/.test(realm))
    throw invalidOption(owner, 'realm must be printable ASCII');
  return `${scheme} realm="${realm.replace(/["\\]/g, '\\$&')}"`;
}
