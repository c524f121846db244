import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

import { ROOT } from '../../scripts/entries.js';
import { bun, deno } from '../runtime/index.js';
import { firstPass } from '../support/backend.js';
import { missing } from '../support/system.js';

const RUNTIMES = {
  Bun: [bun, '--no-install', '--expose-gc'],
  Deno: [deno, 'run', '--allow-all', '--cached-only', '--no-lock', '--v8-flags=--expose-gc'],
};

describe('the behaviour suite of WebSocket', () => {
  for (const [name, [program, ...flags]] of Object.entries(firstPass ? RUNTIMES : {})) {
    it(`passes on ${name}`, async function () {
      if (!program) missing(this, name);
      this.timeout(200_000);
      const suite = [
        'test/support/run-mocha.js',
        'connection: WebSocket',
        'test/transport/behaviour.test.js',
      ];
      // Neither may report home, nor add to Node's coverage.
      const env = { ...process.env, DO_NOT_TRACK: '1', DENO_NO_UPDATE_CHECK: '1', NODE_V8_COVERAGE: '' };
      const { stdout } = await promisify(execFile)(program, [...flags, ...suite], {
        cwd: ROOT,
        env,
        timeout: 190_000,
      }).catch((error) => assert.fail(error.stdout + error.stderr));
      assert.match(stdout, /^([7-9]\d|\d{3}) passed, 0 failed/m);
    });
  }
});
