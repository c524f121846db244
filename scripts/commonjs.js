// Translates the built ES modules into dist/cjs, for loaders such as Jest's that cannot require() an ES module.
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join, relative, sep } from 'node:path';

import ts from 'typescript';

import { ENTRIES, ROOT } from './entries.js';

const DIST = join(ROOT, 'dist');
const OUT = join(DIST, 'cjs');
/** The dependencies that have no CommonJS of their own. Each is translated too, and keeps its licence. */
const ESM_ONLY = new Map([['jose', 'LICENSE.md']]);

const { resolve } = createRequire(import.meta.url);
const written = new Set();

/** An `import()` becomes a `require()` at the same moment, so what loads lazily still does. */
function translate(code) {
  const compilerOptions = {
    module: ts.ModuleKind.CommonJS,
    target: ts.ScriptTarget.ES2023,
    removeComments: true,
  };
  return ts.transpileModule(code, { compilerOptions, fileName: 'module.js' }).outputText;
}

/** Writes one module, and then those that it loads. */
function writeModule(source, target) {
  if (written.has(target)) return;
  written.add(target);
  mkdirSync(dirname(target), { recursive: true });
  const code = readFileSync(source, 'utf8');
  let output = source.endsWith('.cjs') ? code : translate(code);
  for (const { fileName: name } of ts.preProcessFile(output, true, true).importedFiles) {
    if (name.startsWith('.')) writeModule(join(dirname(source), name), join(dirname(target), name));
    if (!ESM_ONLY.has(name)) continue;
    const path = relative(dirname(target), writeDependency(name)).replaceAll(sep, '/');
    output = output.replaceAll(`require("${name}")`, `require("./${path}")`);
  }
  writeFileSync(target, output);
}

/** Returns the path of the dependency's translated entry point. */
function writeDependency(name) {
  const [from, to] = [dirname(resolve(`${name}/package.json`)), join(OUT, 'vendor', name)];
  const entry = join(to, relative(from, resolve(name)));
  writeModule(resolve(name), entry);
  copyFileSync(join(from, ESM_ONLY.get(name)), join(to, 'LICENSE'));
  return entry;
}

export function writeCommonJs() {
  for (const { esm } of ENTRIES) {
    const source = join(ROOT, esm.default);
    writeModule(source, join(OUT, relative(DIST, source)));
  }
  writeFileSync(join(OUT, 'package.json'), '{ "type": "commonjs" }\n');
}
