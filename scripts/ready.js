// Installs and builds whatever is missing or stale, so that `npm start` and `npm test` work in a fresh clone.
// The arguments are the folders of further packages to install.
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

const isStale = (folder) =>
  modified(`${folder}/package-lock.json`) > modified(`${folder}/node_modules/.package-lock.json`) + 2000;

if (!existsSync('node_modules/typescript') || isStale('.')) run('npm ci --include=dev');

for (const folder of process.argv.slice(2).filter(isStale)) run(`npm ci --include=dev --prefix ${folder}`);

const sources = ['tsconfig.json', 'src', ...readdirSync('src', { recursive: true }).map((f) => `src/${f}`)];
const built = modified('dist/.built');
if (
  ['package.json', 'package-lock.json', 'scripts/build.js', 'scripts/commonjs.js', ...sources].some(
    (path) => modified(path) > built,
  )
) {
  run('npm run --silent build');
}
