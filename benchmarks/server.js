// The process under test.
import { setTimeout as sleep } from 'node:timers/promises';

import { answerCalls, ownCpu } from './rpc.js';

let own;

answerCalls({
  async start(name, scenario) {
    const [module, ...variants] = name.split('-');
    own = await import(`./servers/${module}.js`);
    return own.start(scenario, variants);
  },
  cpu: () => own.cpu?.() ?? ownCpu(),
  async memory(collect) {
    // Native memory is freed some time after the objects that own it.
    for (let i = 0; i < 4; i++) {
      if (collect) globalThis.gc();
      await sleep(150);
    }
    return process.memoryUsage.rss();
  },
});
