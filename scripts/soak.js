// The long soak: node scripts/soak.js [--seed N] [--duration SECONDS] [--backend node|uws]
import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';

import { soak } from '../test/faults/support/soak.js';

const BACK_ENDS = ['node', 'uws'];

function readOptions() {
  const { values } = parseArgs({
    options: {
      seed: { type: 'string', default: String(randomInt(2 ** 31)) },
      duration: { type: 'string', default: '60' },
      backend: { type: 'string', multiple: true, default: BACK_ENDS },
    },
  });
  for (const name of ['seed', 'duration'])
    if (!/^\d{1,10}$/.test(values[name]))
      throw new Error(`--${name} takes a whole number, not ${values[name]}`);
  for (const name of values.backend)
    if (!BACK_ENDS.includes(name)) throw new Error(`--backend takes node or uws, not ${name}`);
  return values;
}

let options;
try {
  options = readOptions();
} catch (error) {
  console.error(
    `${error.message}\nUsage: npm run soak -- [--seed N] [--duration SECONDS] [--backend node|uws]`,
  );
  process.exit(2);
}
for (const backend of options.backend) {
  console.log(`On the ${backend} back end, for ${options.duration} s, with --seed ${options.seed}:`);
  console.table(await soak({ seed: Number(options.seed), duration: options.duration * 1000, backend }));
}
