import { mkdirSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';

import { bun } from '../test/runtime/index.js';
import { chartOf } from './chart.js';
import { measure } from './measure.js';
import { figure, summarise } from './results.js';
import { pinned } from './rpc.js';
import { SCENARIOS } from './scenarios.js';
import { emptySystemCall } from './system-call.js';
import { tableOf } from './table.js';

const USAGE = `Usage: npm run bench -- [load ...] [--runs 3] [--seconds 2] [--out benchmarks/results] [--servers a,b] [--profile]

Loads: ${Object.keys(SCENARIOS).join(', ')}. A prefix picks all that start with it.
--servers leaves the others out.
It writes results.md, results.json and SVG charts. --profile also writes a CPU profile of each server.`;

/** The loads of overview.svg. */
const HEADLINES = ['fanout-20', 'deflate-1', 'sio-fanout-20', 'json'];

function refuse(problem) {
  console.error(`${problem}\n\n${USAGE}`);
  process.exit(2);
}

function readArguments() {
  try {
    return parseArgs({
      allowPositionals: true,
      options: {
        runs: { type: 'string', default: '3' },
        seconds: { type: 'string', default: '2' },
        out: { type: 'string', default: 'benchmarks/results' },
        servers: { type: 'string' },
        profile: { type: 'boolean' },
        help: { type: 'boolean' },
      },
    });
  } catch (error) {
    return refuse(error.message);
  }
}

/** A full name picks that load alone, though `echo-1` is also a prefix of `echo-16`. */
function pick(word) {
  const names = Object.hasOwn(SCENARIOS, word)
    ? [word]
    : Object.keys(SCENARIOS).filter((name) => name.startsWith(word));
  return names.length > 0 ? names : refuse(`There is no load ${JSON.stringify(word)}`);
}

const { values, positionals } = readArguments();
if (values.help) process.exit(console.log(USAGE));
const [runs, seconds] = [Number(values.runs), Number(values.seconds)];
if (!(Number.isInteger(runs) && runs >= 1 && runs <= 100))
  refuse('--runs takes a whole number from 1 to 100');
if (!(seconds > 0 && seconds <= 60)) refuse('--seconds takes a number above 0, and at most 60');
const names = [...new Set((positionals.length > 0 ? positionals : ['']).flatMap(pick))];

const hasUws = await import('./servers/uws.js').then(
  () => true,
  (error) => console.error(`Leaving out the servers on uWebSockets.js. ${error.message}\n`),
);

if (!bun) console.error('Leaving out Bun, which has no build for this machine.\n');

/** A scenario with only the servers that can run here. */
function runnable(scenario) {
  const all = (servers) =>
    servers.every(
      (server) =>
        (hasUws || !server.endsWith('uws')) &&
        (bun || server !== 'bun') &&
        (values.servers?.split(',').includes(server) ?? true),
    );
  return {
    ...scenario,
    servers: scenario.servers.filter((server) => all([server])),
    against: Object.fromEntries(Object.entries(scenario.against).filter(all)),
    targets: scenario.targets?.filter(([server, peer]) => all([server, peer])),
  };
}

const cores = pinned ? 'one core each for server and load' : 'not pinned to cores';
const call = emptySystemCall();
const kernel = call === undefined ? '' : ` An empty system call takes ${figure(call)} µs.`;
const setting = `Node ${process.version}, ${cpus().length} x ${cpus()[0]?.model}, ${cores}, ${runs} runs of ${seconds} s.${kernel}`;
const write = (file, text) => writeFileSync(join(values.out, file), text);
const results = [];
mkdirSync(values.out, { recursive: true });
console.log(`${setting}\n`);

for (const [index, name] of names.entries()) {
  const scenario = runnable(SCENARIOS[name]);
  const figures = [];
  try {
    while (figures.length < runs) {
      const progress = `[${index + 1}/${names.length}] ${name}: run ${figures.length + 1} of ${runs}`;
      process.stderr.write(process.stderr.isTTY ? `${progress}\x1b[K\r` : `${progress}\n`);
      figures.push(await measure(scenario, { seconds, profileTo: values.profile && join(values.out, name) }));
    }
  } catch (error) {
    console.error(`${name} failed: ${error.message}\n`);
    process.exitCode = 1;
    continue;
  }
  const result = summarise(name, scenario, figures);
  results.push(result);
  console.log(`${process.stderr.isTTY ? '\x1b[K' : ''}${tableOf(result)}`);
  // After each load, so that a run that is cut short leaves what it has.
  write(`${name}.svg`, chartOf([result]));
  write('results.json', `${JSON.stringify({ setting, results }, undefined, 2)}\n`);
  write('results.md', `# Benchmark results\n\n${setting}\n\n${results.map(tableOf).join('\n')}`);
}
const headlines = HEADLINES.map((name) => results.find((result) => result.name === name));
if (headlines.every(Boolean)) write('overview.svg', chartOf(headlines));
if (results.length > 0) console.log(`Written to ${values.out}`);
