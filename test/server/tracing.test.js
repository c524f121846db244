import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

import { itUnless } from '../support/differences.js';
import { range } from '../support/inbox.js';

describe('OpenTelemetry', () => {
  itUnless('raw')(
    'makes one span for a request under listen and attach, with Expect or without',
    async () => {
      const traceId = 'ab'.repeat(16);
      const program = fileURLToPath(new URL('traced-app.js', import.meta.url));
      const { stdout } = await promisify(execFile)(process.execPath, [program, traceId]);
      assert.deepEqual(
        JSON.parse(stdout),
        range(6, () => [traceId, 1]),
      );
    },
  );
});
