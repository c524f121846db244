// Installs and builds whatever is missing or stale, so that `npm start` and `npm test` work in a fresh clone.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const modified = (path) => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;

function run(command) {
  console.error(`> ${command}`);
  const { status } = spawnSync(command, { stdio: 'inherit', shell: true });
  if (status !== 0) process.exit(status ?? 1);
}

const installed = modified('node_modules/.package-lock.json');
if (!existsSync('node_modules/typescript') || modified('package-lock.json') > installed + 2000) {
  run('npm ci --include=dev');
}

if (process.argv.includes('--runtime') && !existsSync('test/runtime/node_modules'))
  run('npm ci --prefix test/runtime');

const sources = ['tsconfig.json', 'src', ...readdirSync('src', { recursive: true }).map((f) => `src/${f}`)];
const built = modified('dist/.built');
if (['package.json', 'scripts/build.js', ...sources].some((path) => modified(path) > built)) {
  run('npm run --silent build');
}
