import { readFileSync } from 'node:fs';

import { Hub, type Address } from '../index.js';
import { HELP, parseCommand, type Command, type ServeSettings } from './arguments.js';
import { createGateway } from './gateway.js';
import { serveWebTransport } from './webtransport.js';

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

const LISTEN_FAULTS: Record<string, string | undefined> = {
  EADDRINUSE: 'the port is in use; choose another with --port',
  EACCES: 'the port needs more privileges; choose one above 1023 with --port',
  EADDRNOTAVAIL: 'this machine has no such address; check --host',
};

/** Runs the command, and resolves to its exit code. */
export async function main(args: string[]): Promise<number> {
  let command: Command;
  try {
    command = parseCommand(args);
  } catch (error) {
    const [problem] = (error as Error).message.split(/\.\s/);
    console.error(`tidewire: ${problem ?? ''}. See tidewire --help.`);
    return 2;
  }
  if (command.name === 'serve') return await serve(command);
  console.log(command.name === 'help' ? HELP.trimEnd() : version());
  return 0;
}

async function serve({ port, host, history, webtransport }: ServeSettings): Promise<number> {
  const hub = new Hub({ history });
  const app = createGateway(hub);
  try {
    const address = await app.listen({ port, host });
    const hash = webtransport ? await serveWebTransport(app, hub, address) : undefined;
    const stopped = nextSignal();
    greet(address, hash);
    await stopped;
    return 0;
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    console.error(`tidewire: cannot listen on ${host}:${port}: ${LISTEN_FAULTS[code] ?? message}`);
    return 1;
  } finally {
    await app.close({ timeout: 5000 });
    await hub.close();
  }
}

function greet({ url, host }: Address, hash: string | undefined): void {
  console.log(`tidewire is listening on ${url}

  watch     open ${url}/ in a browser
  wait      curl ${url}/topics/news
  publish   curl -d 'hello' ${url}/topics/news
`);
  if (hash) console.log(`WebTransport is on the same port number. Its certificate's SHA-256 is ${hash}\n`);
  if (!/^(127\.|::1$)/.test(host))
    console.error('Warning: anyone who can reach this address can publish and subscribe.');
}

/** After the first signal the default handling is back, so a second one ends the process at once. */
function nextSignal(): Promise<void> {
  return new Promise((resolve) => {
    const stop = (): void => {
      for (const signal of SIGNALS) process.off(signal, stop);
      resolve();
    };
    for (const signal of SIGNALS) process.on(signal, stop);
  });
}

function version(): string {
  return (
    JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as { version: string }
  ).version;
}
