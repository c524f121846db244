import { cpus } from 'node:os';
import { parseArgs } from 'node:util';

import { measure } from './measure.js';
import { report } from './report.js';
import { pinned } from './rpc.js';
import { SCENARIOS } from './scenarios.js';

const USAGE = `Usage: npm run bench -- [load ...] [--runs 5] [--seconds 3] [--profile]

Loads: ${Object.keys(SCENARIOS).join(', ')}. A prefix picks all that start with it.
--profile writes a CPU profile of each server.`;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    runs: { type: 'string', default: '5' },
    seconds: { type: 'string', default: '3' },
    profile: { type: 'boolean' },
    help: { type: 'boolean' },
  },
});
const [runs, seconds] = [Number(values.runs), Number(values.seconds)];
const picks = (prefix) => Object.keys(SCENARIOS).filter((name) => name.startsWith(prefix));
// A full name picks that load alone, though `echo-1` is also a prefix of `echo-16`.
const chosen = (positionals.length > 0 ? positionals : ['']).map((word) =>
  Object.hasOwn(SCENARIOS, word) ? [word] : picks(word),
);
if (
  values.help ||
  chosen.some((names) => names.length === 0) ||
  !(runs >= 1 && seconds > 0 && seconds <= 60)
) {
  console.log(USAGE);
  process.exit(values.help ? 0 : 2);
}

console.log(
  `Node ${process.version}, ${cpus().length} x ${cpus()[0]?.model}, ${pinned ? 'one core each for server and load' : 'not pinned to cores'}, ${runs} runs of ${seconds} s\n`,
);
for (const name of new Set(chosen.flat())) {
  const scenario = SCENARIOS[name];
  const results = Object.fromEntries(scenario.servers.map((server) => [server, []]));
  for (let run = 0; run < runs; run++) {
    if (process.stderr.isTTY) process.stderr.write(`${name}: run ${run + 1} of ${runs}\r`);
    const figures = await measure(scenario, { seconds, profile: values.profile });
    scenario.servers.forEach((server, i) => results[server].push(figures[i]));
  }
  if (process.stderr.isTTY) process.stderr.write('\x1b[K');
  console.log(report(scenario, results));
}
