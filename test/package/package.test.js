import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

import { ESLint } from 'eslint';
import tseslint from 'typescript-eslint';
import ts from 'typescript';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

describe('package', () => {
  it('has declarations that type params and state, with no any', function () {
    this.timeout(120_000);
    const options = {
      strict: true,
      noEmit: true,
      module: ts.ModuleKind.NodeNext,
      lib: ['lib.es2023.d.ts'],
      types: ['node'],
    };
    const program = ts.createProgram(
      readdirSync(here('.'))
        .filter((name) => /\.c?ts$/.test(name))
        .map(here),
      options,
    );
    const own = program.getSourceFiles().filter(({ fileName }) => !fileName.includes('/node_modules/'));
    const problems = own
      .flatMap((file) => program.getSemanticDiagnostics(file))
      .map(
        ({ file, messageText }) => `${file.fileName}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`,
      );
    assert.deepEqual(problems, []);

    const hasAny = (node) => node.kind === ts.SyntaxKind.AnyKeyword || ts.forEachChild(node, hasAny);
    assert.ok(own.length > 20);
    assert.deepEqual(
      own.filter(hasAny).map(({ fileName }) => fileName),
      [],
    );
  });

  it('is linted against imports that point down the layers', async function () {
    this.timeout(120_000);
    const eslint = new ESLint({ cwd: here('../..'), overrideConfig: tseslint.configs.disableTypeChecked });
    for (const [file, source, refused] of [
      ['hub/a.ts', '../transport/connection.js', false],
      ['hub/a.ts', '../server/context.js', true],
      ['transport/stream/a.ts', '../../index.js', true],
      ['types/a.ts', 'node:net', true],
      ['gateway/a.ts', '../index.js', false],
      ['gateway/a.ts', '../hub/hub.js', true],
    ]) {
      const [{ messages }] = await eslint.lintText(`import '${source}';\n`, { filePath: `src/${file}` });
      assert.deepEqual(
        messages.map(({ ruleId }) => ruleId),
        refused ? ['no-restricted-imports'] : [],
        `${file}: ${source}`,
      );
    }
  });
});
