import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

import { ESLint } from 'eslint';
import tseslint from 'typescript-eslint';
import ts from 'typescript';

import { sse, websocket } from '../support/clients.js';
import { startProgram } from '../support/gateway.js';
import { request } from '../support/http.js';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

describe('package', () => {
  it('loads every entry point with require()', () => {
    const script = `for (const [entry, name] of [['', 'createServer'], ['/types', 'Slice'], ['/middleware', 'compress'], ['/engine', 'attach'], ['/webtransport', 'rwebtransport'], ['/webtransport/client', 'openMessages']])
      console.log(typeof require('tidewire' + entry)[name])`;
    const output = execFileSync(process.execPath, ['--input-type=commonjs', '-e', script], {
      cwd: here('../..'),
    });
    assert.equal(String(output), 'function\n'.repeat(6));
  });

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
        .filter((name) => name.endsWith('.ts'))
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

  it('runs its example', async () => {
    const { url, stop } = await startProgram([here('../../examples/rooms.js')], { PORT: '0' });
    const [ada, watcher] = [
      await websocket(url, '/rooms/blue?name=Ada'),
      await sse(url, '/rooms/blue?name=Bo'),
    ];
    const { cursor } = (await request(url, '/rooms/blue/poll?name=Cy&wait=0')).json;
    ada.socket.send('hello');
    assert.equal(await watcher.messages.next(), 'Ada: hello');
    assert.equal(
      (await request(url, `/rooms/blue/poll?name=Cy&after=${cursor}`)).json.messages[0].data,
      'Ada: hello',
    );
    await assert.rejects(websocket(url, '/rooms/blue'), { status: 401 });
    assert.equal(await stop(), 0);
  });
});
