// The process under test.
import { setTimeout as sleep } from 'node:timers/promises';

import { answerCalls } from './rpc.js';

answerCalls({
  async start(name, scenario) {
    const [module, variant] = name.split('-');
    const { start } = await import(`./servers/${module}.js`);
    return start(scenario, variant);
  },
  async memory() {
    // Native memory is freed some time after the objects that own it.
    for (let i = 0; i < 4; i++) {
      globalThis.gc();
      await sleep(150);
    }
    return process.memoryUsage.rss();
  },
});
