// The package's entry points, as its manifest lists them.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('..', import.meta.url));
export const MANIFEST = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

/** `name` is what a user imports. `esm` and `cjs` each hold the paths `types` and `default`. */
export const ENTRIES = Object.entries(MANIFEST.exports)
  .filter(([path]) => path !== './package.json')
  .map(([path, targets]) => ({
    name: MANIFEST.name + path.slice(1),
    esm: targets.default,
    cjs: targets.require,
  }));
