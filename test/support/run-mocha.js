// Runs test files under a runtime that cannot start mocha's own command: run-mocha.js PATTERN FILE...
import Mocha from 'mocha';

import { runCleanups } from './cleanup.js';
import Reporter from './reporter.js';

const [grep, ...files] = process.argv.slice(2);
const mocha = new Mocha({ grep, reporter: Reporter, timeout: 30_000, rootHooks: { afterEach: runCleanups } });
for (const file of files) mocha.addFile(file);
await mocha.loadFilesAsync();
mocha.run((failures) => process.exit(failures > 0 ? 1 : 0));
