import { quote, TidewireError } from '../../types/errors.js';
import { TOKEN } from '../../types/header-bag.js';
import { decodePath, hostOf } from '../request/target.js';

type NamesIn<Pattern extends string> = Pattern extends `${string}{${infer Name}}${infer Rest}`
  ? Exclude<Name extends `${infer Bare}...` ? Bare : Name, '$'> | NamesIn<Rest>
  : never;

/** The params of a pattern: `ParamsOf<'/users/{id}'>` is `{ readonly id: string }`. */
export type ParamsOf<Pattern extends string> = string extends Pattern
  ? Readonly<Record<string, string | undefined>>
  : { readonly [Name in NamesIn<Pattern>]: string };

/** Stands in place of a method for routes that take only upgrades. No real method has a space. */
export const WEBSOCKET = 'GET (WebSocket)';
export const WEBTRANSPORT = 'CONNECT (WebTransport)';

/** `text` is the literal, or the name. The rest of a pattern that ends in a slash has no name. */
export interface Segment {
  kind: 'literal' | 'param' | 'rest';
  text: string;
}

export interface Pattern {
  /** Empty for any method, and for any host. */
  method: string;
  host: string;
  segments: Segment[];
  text: string;
}

/** Parses `[METHOD ][HOST]/path`, inside a group's `[HOST]/prefix`. `method` is that of a helper such as `get`. */
export function parsePattern(source: string, prefix: string, method: string): Pattern {
  const fail = (problem: string): never => {
    throw new TidewireError('ERR_INVALID_PATTERN', `The pattern ${quote(prefix + source)} ${problem}`);
  };
  const [, named = '', ownHost = '', ownPath = ''] =
    /^\s*(?:([^\s/]+)\s+)?([^\s/]*)(\/.*)?$/s.exec(source) ?? fail('is not [METHOD ][HOST]/path');
  if (named && (method || !TOKEN.test(named)))
    fail(method ? 'names a method twice' : 'has an invalid method');
  if (!ownPath && (ownHost || !prefix)) fail('has no path; a path starts with /');

  const [, groupHost = '', base = ''] = /^([^/]*)(.*?)\/?$/s.exec(prefix) ?? [];
  if (groupHost && ownHost) fail('names a host twice');
  const host = groupHost || ownHost;
  if (!/^(\[[\da-f:.]+\]|[\w.-]*)$/i.test(host))
    fail('has an invalid host; a host has no port and no wildcard');
  // A group's own root is its prefix.
  const path = base && ownPath === '/' ? base : base + ownPath || '/';

  const parts = path.slice(1).split('/');
  const segments = parts.map((part, index) =>
    parseSegment(part, index === parts.length - 1, path === '/', fail),
  );
  const names = segments.filter(({ kind, text }) => kind !== 'literal' && text).map(({ text }) => text);
  if (new Set(names).size < names.length) fail('uses a name twice');

  const verb = method || named.toUpperCase();
  return { method: verb, host: hostOf(host), segments, text: `${verb && `${verb} `}${host}${path}` };
}

function parseSegment(part: string, last: boolean, root: boolean, fail: (problem: string) => never): Segment {
  if (last && (root || part === '{$}')) return { kind: 'literal', text: '' };
  if (last && part === '') return { kind: 'rest', text: '' };
  const [, name, dots] = /^\{([A-Za-z_]\w*)(\.\.\.)?\}$/.exec(part) ?? [];
  if (name === '__proto__') fail('cannot use the name __proto__');
  if (dots && !last) fail(`goes on after ${part}`);
  if (name) return { kind: dots ? 'rest' : 'param', text: name };
  if (/[{}]/.test(part))
    fail(`has the segment ${part}; a wildcard is a whole segment, {name} or a final {name...}`);
  if (/^(:\w+|\*\w*)$/.test(part)) fail(`has the segment ${part}; write {name} or {name...}`);
  if (/[?#]/.test(part)) fail('holds a query or a fragment; only the path is matched');
  const text = decodePath(part) ?? fail('is not percent-encoded UTF-8');
  if (/^\.{0,2}$/.test(text)) fail('is not canonical, and would never match');
  return { kind: 'literal', text };
}

/** How the requests that one pattern matches stand to those of another. */
type Relation = 'same' | 'wider' | 'narrower' | 'crossing' | 'apart';

/** Whether some request matches both patterns, with neither more specific. A host always wins over none. */
export function conflicts(a: Pattern, b: Pattern): boolean {
  if (a.host !== b.host) return false;
  const relation = combine(compareMethods(a.method, b.method), comparePaths(a.segments, b.segments));
  return relation === 'same' || relation === 'crossing';
}

export function hasNarrowerPath(a: Pattern, b: Pattern): boolean {
  return comparePaths(a.segments, b.segments) === 'narrower';
}

function compareMethods(a: string, b: string): Relation {
  if (a === b) return 'same';
  if (a.includes(' ') || b.includes(' ')) return 'apart';
  if (a === '' || (a === 'GET' && b === 'HEAD')) return 'wider';
  return b === '' || (b === 'GET' && a === 'HEAD') ? 'narrower' : 'apart';
}

function comparePaths(a: readonly Segment[], b: readonly Segment[]): Relation {
  let relation: Relation = 'same';
  for (let i = 0; i < Math.max(a.length, b.length); i++) {
    const [left, right] = [a[i], b[i]];
    if (!left || !right) return 'apart';
    relation = combine(relation, compareSegments(left, right));
    if (left.kind === 'rest' || right.kind === 'rest') break;
  }
  return relation;
}

function compareSegments(a: Segment, b: Segment): Relation {
  if (a.kind === b.kind) return a.kind !== 'literal' || a.text === b.text ? 'same' : 'apart';
  if (a.kind === 'rest') return 'wider';
  if (b.kind === 'rest') return 'narrower';
  // A name never matches the empty segment after a final slash.
  if (a.text === '' || b.text === '') return 'apart';
  return a.kind === 'param' ? 'wider' : 'narrower';
}

function combine(a: Relation, b: Relation): Relation {
  if (a === 'apart' || b === 'apart') return 'apart';
  if (a === 'same' || a === b) return b;
  return b === 'same' ? a : 'crossing';
}
