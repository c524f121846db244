import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';

import { MANIFEST, ROOT } from '../../scripts/entries.js';
import { tempFolder } from '../support/system.js';

describe('npm run bench', () => {
  it('writes its table, JSON and chart', async function () {
    this.timeout(120_000);
    const out = tempFolder();
    // Not through npm, whose step before this one may build anew under the other tests.
    const [, program] = MANIFEST.scripts.bench.split(' ');
    const args = [program, 'echo-1', '--runs', '1', '--seconds', '0.1', '--out', out];
    await promisify(execFile)(process.execPath, args, { cwd: ROOT, timeout: 110_000 });
    const read = (name) => readFileSync(join(out, name), 'utf8');
    assert.deepEqual(
      JSON.parse(read('results.json')).results.map(({ name }) => name),
      ['echo-1'],
    );
    assert.match(read('results.md'), /^\|.*tidewire/m);
    assert.match(read('echo-1.svg'), /<svg[^]*tidewire[^]*<\/svg>/);
  });
});
