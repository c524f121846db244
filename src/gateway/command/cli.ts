import { readFileSync } from 'node:fs';

import { bench, BENCH_FLAGS } from './bench.js';
import { helpOf, shownStray, UsageError, variableOf } from './flags.js';
import { readSettings, SERVE_FLAGS } from './settings.js';
import { mintToken, TOKEN_FLAGS } from './token.js';
import { ownVariables, strayVariables } from './variables.js';

interface Command {
  help: string;
  /** Resolves to the exit code. */
  run(args: string[], env: NodeJS.ProcessEnv): Promise<number>;
}

const COMMANDS: Record<string, Command> = {
  serve: {
    help: `Usage: tidewire serve [options]

Runs a gateway: POST /topics/{topic} publishes, GET /topics/{topic} subscribes with
WebSocket, server-sent events, NDJSON or long-polling, and / is a page to watch on.

${helpOf(SERVE_FLAGS)}`,
    async run(args, env) {
      const known = Object.keys({ ...SERVE_FLAGS, ...TOKEN_FLAGS, ...BENCH_FLAGS }).map(variableOf);
      const strays = strayVariables(env, known);
      const settings = await readSettings(args, env);
      return await (await import('../run/serve.js')).serve(settings, strays);
    },
  },
  token: {
    help: `Usage: tidewire token [options]

Prints a token for a gateway with the same secret.

${helpOf(TOKEN_FLAGS)}`,
    async run(args, env) {
      console.log(await mintToken(args, env));
      return 0;
    },
  },
  bench: {
    help: `Usage: tidewire bench URL [options]

Loads a gateway of yours at a steady rate, on topics that start with "bench.", and
reports what arrived and how late.

${helpOf(BENCH_FLAGS)}`,
    run: bench,
  },
};

const FOOTER = `Each option is also a variable: TIDEWIRE_JWT_SECRET for --jwt-secret. Prefer that for
secrets, since other users of the machine can see arguments. --version prints the version.`;

/** Runs the command, and resolves to its exit code. */
export async function main(args: string[], env: NodeJS.ProcessEnv): Promise<number> {
  const [name = 'help', ...rest] = args;
  const command = Object.hasOwn(COMMANDS, name) ? COMMANDS[name] : undefined;
  try {
    if (args.includes('--version') || args.includes('-v')) console.log(version());
    else if (name === 'help' || args.includes('--help') || args.includes('-h'))
      console.log(
        [...(command ? [command] : Object.values(COMMANDS)).map(({ help }) => help), FOOTER].join('\n\n'),
      );
    else if (command) return await command.run(rest, ownVariables(env));
    else
      throw new UsageError(`The command comes first and is serve, token or bench, not ${shownStray(name)}`);
    return 0;
  } catch (error) {
    const usage = error instanceof UsageError;
    console.error(`tidewire: ${(error as Error).message}${usage ? '. See tidewire --help.' : ''}`);
    return usage ? 2 : 1;
  }
}

function version(): string {
  const manifest = readFileSync(new URL('../../../package.json', import.meta.url), 'utf8');
  return (JSON.parse(manifest) as { version: string }).version;
}
