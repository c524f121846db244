// Compiles src into dist, and copies the gateway's page beside its script.
import { spawnSync } from 'node:child_process';
import { chmodSync, copyFileSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });

for (const project of ['.', 'src/gateway/page']) {
  const { status } = spawnSync(process.execPath, ['node_modules/typescript/bin/tsc', '-p', project], {
    stdio: 'inherit',
  });
  if (status !== 0) process.exit(status ?? 1);
}
for (const file of ['index.html', 'style.css']) {
  copyFileSync(`src/gateway/page/${file}`, `dist/gateway/page/${file}`);
}
chmodSync('dist/gateway/bin.js', 0o755);
// Written last, so a failed build never looks current to ready.js.
writeFileSync('node_modules/.tidewire-built', '');
