// Describes the public API from the built declarations. As a program, it writes that to the snapshot.
import { writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

import ts from 'typescript';

import { ENTRIES, ROOT } from './entries.js';

export const SNAPSHOT = join(ROOT, 'test/package/api.txt');

const printer = ts.createPrinter({ removeComments: true, newLine: ts.NewLineKind.LineFeed });
const isOwn = (node) => resolve(node.getSourceFile().fileName).startsWith(join(ROOT, 'dist'));
const statementOf = (node) => (ts.isVariableDeclaration(node) ? node.parent.parent : node);
const statementsOf = (symbol) =>
  (symbol.declarations ?? []).map(statementOf).filter((node) => node.parent && ts.isSourceFile(node.parent));
const byName = (a, b) => Number(a.name > b.name) - Number(a.name < b.name);

function print(symbol) {
  return statementsOf(symbol)
    .map((node) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile()))
    .map((text) => text.replace(/^(export )?(declare )?/, '').replaceAll(/import\("\.[^"]*"\)\./g, ''))
    .join('\n');
}

/** The declarations of each entry point, and then those that they name but that none exports. */
export function describeApi() {
  const entries = ENTRIES.map(({ name, esm }) => ({ name, file: join(ROOT, esm.types) }));
  const program = ts.createProgram(
    entries.map(({ file }) => file),
    { module: ts.ModuleKind.NodeNext, noLib: true, types: [] },
  );
  const checker = program.getTypeChecker();
  const target = (symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;

  const exported = new Set();
  const sections = entries.map((entry) => {
    const module = checker.getSymbolAtLocation(program.getSourceFile(entry.file));
    const items = checker.getExportsOfModule(module).map((symbol) => {
      const declared = target(symbol);
      const typeOnly = symbol.declarations.some(ts.isTypeOnlyExportDeclaration);
      if (!declared.declarations?.some(isOwn))
        return { name: symbol.name, text: `${symbol.name}, of a dependency` };
      const text = exported.has(declared) ? `${symbol.name}, as above` : print(declared);
      exported.add(declared);
      const note = typeOnly && declared.flags & ts.SymbolFlags.Value ? '// As a type only\n' : '';
      const alias = symbol.name === declared.name ? '' : `// As ${symbol.name}\n`;
      return { name: symbol.name, text: note + alias + text };
    });
    return { title: entry.name, items };
  });

  const reached = new Set(exported);
  const visit = (node) => {
    const found = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    if (found && statementsOf(target(found)).some(isOwn)) reached.add(target(found));
    ts.forEachChild(node, visit);
  };
  for (const symbol of reached) statementsOf(symbol).forEach(visit);
  const hidden = [...reached]
    .filter((symbol) => !exported.has(symbol))
    .map((symbol) => ({ name: symbol.name, text: print(symbol) }));
  sections.push({ title: 'Named above, but not exported', items: hidden });

  const text = sections
    .flatMap(({ title, items }) => [`## ${title}`, ...items.sort(byName).map((item) => item.text)])
    .join('\n\n');
  return `${text}\n`;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) writeFileSync(SNAPSHOT, describeApi());
