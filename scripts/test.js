// Runs the tests on the Node back end, those of the write path again without io_submit, and those that use a server
// again on uWebSockets.js. Arguments go to mocha.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);
const NO_BACK_END = ['types', 'package', 'webtransport', 'redis', 'runtime'];
const WRITE_PATH = [
  'test/transport',
  'test/faults/{model,soak}.test.js',
  'test/engine/session.test.js',
  'test/server/operations.test.js',
];
const totals = [0, 0, 0];

async function run(title, env, flags) {
  console.log(`\n${title}:`);
  const child = spawn(
    process.execPath,
    [require.resolve('mocha/bin/mocha.js'), ...flags, ...process.argv.slice(2)],
    {
      stdio: ['ignore', 'pipe', 'inherit'],
      env: { ...process.env, ...env },
    },
  );
  let tail = '';
  child.stdout.on('data', (chunk) => (tail = (tail + chunk).slice(-200))).pipe(process.stdout);
  const [code] = await once(child, 'close');
  const counts = /(\d+) passed, (\d+) failed, (\d+) skipped\s*$/.exec(tail)?.slice(1) ?? [0, 1, 0];
  counts.forEach((count, index) => (totals[index] += Number(count)));
  if (code !== 0) process.exitCode = 1;
}

/** The build on npm has binaries up to Node 20. Elsewhere it would load an imitation in JavaScript. */
const hasUws = process.env.UWS_MODULE || process.versions.modules === '115';

await run('On the Node back end', { BACKEND: 'node' }, []);
if (process.argv.length === 2) {
  const NODE_OPTIONS = `${process.env.NODE_OPTIONS ?? ''} --no-addons`;
  await run('With no addons, and so without io_submit', { BACKEND: 'node', NODE_OPTIONS }, WRITE_PATH);
}
if (hasUws) {
  await run(
    'On the uWebSockets.js back end',
    { BACKEND: 'uws' },
    NO_BACK_END.flatMap((folder) => ['--ignore', `test/${folder}/**`]),
  );
} else {
  console.log('\nSKIPPED on uWebSockets.js: set UWS_MODULE to the path of a build for this Node');
  totals[2]++;
  if (process.env.CI) process.exitCode = 1;
}
console.log(`\nIn all: ${totals[0]} passed, ${totals[1]} failed, ${totals[2]} skipped`);
