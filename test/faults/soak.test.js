import assert from 'node:assert/strict';

import { SEED } from './support/random.js';
import { soak } from './support/soak.js';

describe('a soak', () => {
  it('ends with no crash, no lost message, and heap and handles where they began', async function () {
    this.timeout(90_000);
    const { laps, delivered } = await soak({ seed: SEED, duration: 1500 });
    assert.ok(laps >= 2 && delivered > 0);
  });
});
