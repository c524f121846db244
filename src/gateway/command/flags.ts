import { parseArgs } from 'node:util';

/** What the user must correct in the command. */
export class UsageError extends Error {}

export interface Flag<Value> {
  /** What its value is called in the help. A switch has none. */
  readonly takes?: string;
  readonly help: string;
  /** The text that stands in when the flag is not given. */
  readonly default?: string;
  /** Repeats add up, as if joined by commas. */
  readonly list?: true;
  /** Its value is never shown. */
  readonly secret?: true;
  /** Throws an error that says what the flag takes. */
  readonly parse: (text: string) => Value;
}

export type Flags = Readonly<Record<string, Flag<unknown>>>;
export type ValuesOf<Table extends Flags> = {
  readonly [Name in keyof Table]:
    ReturnType<Table[Name]['parse']> | (Table[Name] extends { default: string } ? never : undefined);
};

export const flagOf = (name: string): string =>
  name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
export const variableOf = (name: string): string =>
  `TIDEWIRE_${flagOf(name).replaceAll('-', '_').toUpperCase()}`;

/** A wrong value, quoted, unless it may be a key or a URL with a password that was put in the wrong place. */
export function shown(text: string): string {
  return /-----|\n.|:.*@|[\w+=-]{32}/.test(text) ? 'what looks like a secret' : JSON.stringify(text);
}

/** An argument that belongs to no flag. Anything as long as a key may be one. */
export function shownStray(text: string): string {
  return text.length < 16 && !/[=@]/.test(text)
    ? JSON.stringify(text)
    : `an argument of ${text.length} characters`;
}

/** Reads each flag from the arguments, or else from its environment variable. */
export function readFlags<Table extends Flags>(
  table: Table,
  args: string[],
  env: NodeJS.ProcessEnv,
): { values: ValuesOf<Table>; positionals: string[] } {
  const { values: given, positionals } = split(table, args);
  const values: Record<string, unknown> = {};
  for (const [name, flag] of Object.entries(table)) {
    const typed = given[flagOf(name)]?.map(String);
    const source = typed ? `--${flagOf(name)}` : variableOf(name);
    // An empty secret is a failed lookup, and must not pass for no secret. Any other empty variable is unset.
    const inherited = flag.secret ? env[source] : env[source] || undefined;
    const text = (flag.list ? typed?.join() : typed?.at(-1)) ?? inherited ?? flag.default;
    try {
      // A variable from a file may come with its line end.
      values[name] = text === undefined ? undefined : flag.parse(text.trim());
    } catch (error) {
      const instead = flag.secret ? '' : `, not ${shown(text ?? '')}`;
      throw new UsageError(`${source} takes ${(error as Error).message}${instead}`);
    }
  }
  return { values: values as ValuesOf<Table>, positionals };
}

export function helpOf(table: Flags): string {
  const rows = Object.entries(table).map(([name, flag]) => ({
    usage: `  --${flagOf(name)} ${flag.takes ?? ''}`,
    text: flag.takes && flag.default ? `${flag.help} (default ${flag.default})` : flag.help,
  }));
  const width = Math.max(...rows.map(({ usage }) => usage.length)) + 2;
  return rows.map(({ usage, text }) => usage.padEnd(width) + text).join('\n');
}

function split(
  table: Flags,
  args: string[],
): { values: Record<string, (string | boolean)[] | undefined>; positionals: string[] } {
  const options = Object.fromEntries(
    Object.entries(table).map(([name, { takes }]) => [
      flagOf(name),
      { type: takes ? 'string' : 'boolean', multiple: true } as const,
    ]),
  );
  try {
    return parseArgs({ args, options, allowPositionals: true });
  } catch (error) {
    // Node quotes all of an unknown option, and PEM text starts like one.
    const [problem = ''] = (error as Error).message.split(/\.\s/);
    throw new UsageError(problem.includes('-----') ? 'Give the path of a PEM file, not its text' : problem);
  }
}
