import type { Outcome } from '../bench/trial.js';
import { readFlags, UsageError, type Flags } from './flags.js';
import { choice, count, secret, size, time, toggle } from './values.js';

export const BENCH_FLAGS = {
  subscribers: { takes: 'N', help: 'connections to open', default: '100', parse: count(1, 60_000) },
  topics: { takes: 'N', help: 'topics that they are spread over', default: '1', parse: count(1, 60_000) },
  transport: {
    takes: 'NAME',
    help: 'websocket, sse or poll',
    default: 'websocket',
    parse: choice('websocket', 'sse', 'poll'),
  },
  rate: { takes: 'N', help: 'messages to publish each second', default: '100', parse: count(1, 100_000) },
  duration: { takes: 'TIME', help: 'for how long', default: '10s', parse: time('100ms', '1h') },
  size: { takes: 'SIZE', help: 'of each message', default: '64', parse: size('16MiB') },
  publishKey: { takes: 'KEY', help: "the gateway's key", secret: true, parse: secret(16) },
  token: { takes: 'TOKEN', help: 'or a token that grants bench.*', secret: true, parse: secret(16) },
  json: toggle('print the result as JSON'),
} as const satisfies Flags;

/** Resolves to the exit code: 1 if anything was refused or lost. */
export async function bench(args: string[], env: NodeJS.ProcessEnv): Promise<number> {
  const { values, positionals } = readFlags(BENCH_FLAGS, args, env);
  const [address = ''] = positionals;
  if (positionals.length !== 1 || !/^https?:\/\//i.test(address) || !URL.canParse(address))
    throw new UsageError('bench takes the URL of one gateway of yours, such as http://127.0.0.1:8080');
  if (values.topics > values.subscribers) throw new UsageError('--topics cannot be more than --subscribers');
  const { Trial } = await import('../bench/trial.js');
  const outcome = await new Trial({
    ...values,
    url: new URL(address),
    credential: values.token ?? values.publishKey,
  }).run();
  console.log(values.json ? JSON.stringify(outcome) : describe(outcome));
  return outcome.delivered === outcome.expected && Object.keys(outcome.faults).length === 0 ? 0 : 1;
}

function describe({ published, expected, delivered, seconds, latency, ownLoad, faults }: Outcome): string {
  const whole = (value: number): string => Math.round(value).toLocaleString('en-US');
  return [
    `published  ${whole(published)}, ${whole(published / seconds)} a second`,
    `delivered  ${whole(delivered)} of ${whole(expected)}, ${whole(delivered / seconds)} a second`,
    `latency    ${Object.entries(latency)
      .map(([name, value]) => `${name} ${value.toFixed(1)} ms`)
      .join(', ')}`,
    `this load  ${whole(ownLoad * 100)}% busy${ownLoad > 0.8 ? ': it may be the limit, so run several' : ''}`,
    ...Object.entries(faults).map(([what, times]) => `fault      ${whole(times)} x ${what}`),
  ].join('\n');
}
