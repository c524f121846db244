import { parseArgs } from 'node:util';

export interface ServeSettings {
  port: number;
  host: string;
  history: number;
  webtransport: boolean;
}

export type Command = { name: 'help' } | { name: 'version' } | ({ name: 'serve' } & ServeSettings);

export const HELP = `Usage: tidewire serve [options]

Runs a gateway: publish over HTTP, and subscribe with WebSocket, server-sent
events, NDJSON or long-polling.

Options:
  --port PORT     the port to listen on; 0 for any free one   (default 8080)
  --host HOST     the address to listen on               (default 127.0.0.1)
  --history N     messages kept in each topic, for resuming   (default 1000)
                  (at most 32 MiB of them, for 10 minutes)
  --webtransport  also serve WebTransport, on the same port number, with a
                  development certificate; needs a provider
  -h, --help      show this text
  -v, --version   show the version

Routes:
  POST /topics/{topic}   publishes the body
  GET  /topics/{topic}   subscribes; /topics/a,b follows several topics
  GET  /                 a page to publish and watch
`;

/** @throws An error whose message tells the user what to correct. */
export function parseCommand(args: string[]): Command {
  const { values, positionals } = parseArgs({
    args,
    allowPositionals: true,
    options: {
      port: { type: 'string', default: '8080' },
      host: { type: 'string', default: '127.0.0.1' },
      history: { type: 'string', default: '1000' },
      webtransport: { type: 'boolean', default: false },
      help: { type: 'boolean', short: 'h' },
      version: { type: 'boolean', short: 'v' },
    },
  });
  const [name, extra] = positionals;
  if (values.version) return { name: 'version' };
  if (values.help || name === undefined || name === 'help') return { name: 'help' };
  if (name !== 'serve') throw new Error(`There is no command ${JSON.stringify(name)}`);
  if (extra !== undefined) throw new Error(`serve takes only options, not ${JSON.stringify(extra)}`);
  // Node would take an empty host to mean every interface.
  if (values.host.trim() === '') throw new Error('--host is empty');
  return {
    name,
    port: count('--port', values.port, 65535),
    host: values.host.trim().replace(/^\[(.*)\]$/, '$1'),
    webtransport: values.webtransport,
    history: count('--history', values.history, 1_000_000_000),
  };
}

function count(flag: string, text: string, max: number): number {
  if (/^\s*\d+\s*$/.test(text) && Number(text) <= max) return Number(text);
  throw new Error(`${flag} takes a whole number from 0 to ${max}, not ${JSON.stringify(text)}`);
}
