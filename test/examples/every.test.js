import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';

import { ROOT } from '../../scripts/entries.js';
import { startProgram } from '../support/gateway.js';
import { request } from '../support/http.js';

describe('every example in one file', () => {
  for (const name of readdirSync(join(ROOT, 'examples')).filter((name) => name.endsWith('.js'))) {
    it(`starts, answers and ends on SIGTERM: ${name}`, async () => {
      const { url, stop } = await startProgram([join(ROOT, 'examples', name)], { PORT: '0' });
      assert.equal((await request(url, '/no-such-page')).status, 404);
      assert.equal(await stop(), 0);
    });
  }
});
