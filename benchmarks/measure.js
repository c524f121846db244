import { http3Node } from '../test/runtime/index.js';
import { startChild } from './rpc.js';

const WARM_UP = 1.5;
/** The servers take turns this often, so that a machine whose speed drifts treats them alike. */
const SLICE = 0.2;

/** One run of a scenario. Each server and its load get new processes, and only one pair works at a time. */
export async function measure(scenario, { seconds, profile }) {
  const node = scenario.http3 ? http3Node : process.execPath;
  if (!node) throw new Error('This load needs Node 24');
  const pairs = [];
  try {
    for (const name of scenario.servers) {
      const server = startChild(
        'server.js',
        0,
        node,
        profile ? ['--cpu-prof', `--cpu-prof-name=${name}.cpuprofile`] : [],
      );
      const pair = {
        server,
        load: startChild('load.js', 1, node),
        count: 0,
        elapsed: 0,
        serverCpu: 0,
        loadCpu: 0,
      };
      pairs.push(pair);
      await pair.load.call('connect', await server.call('start', name, scenario), scenario);
      await pair.load.call('run', WARM_UP);
      if (scenario.metric === 'memory') await weigh(pair);
    }
    if (scenario.metric === 'memory') return pairs.map(({ value }) => ({ value }));

    const unfinished = () => pairs.filter(({ elapsed }) => elapsed < seconds * 1e6);
    while (unfinished().length > 0) for (const pair of unfinished()) await runSlice(pair);
    return pairs.map(({ count, elapsed, serverCpu, loadCpu }) => ({
      value: scenario.metric === 'rate' ? (count / elapsed) * 1e6 : serverCpu / count,
      serverBusy: serverCpu / elapsed,
      loadBusy: loadCpu / elapsed,
    }));
  } finally {
    for (const pair of pairs) await stop(pair);
  }
}

async function runSlice(pair) {
  const cpu = () => Promise.all([pair.server.call('cpu'), pair.load.call('cpu')]);
  const before = await cpu();
  const start = performance.now();
  pair.count += await pair.load.call('run', SLICE);
  pair.elapsed += (performance.now() - start) * 1000;
  const after = await cpu();
  pair.serverCpu += after[0] - before[0];
  pair.loadCpu += after[1] - before[1];
}

async function weigh(pair) {
  const before = await pair.server.call('memory');
  const count = await pair.load.call('run');
  pair.value = ((await pair.server.call('memory')) - before) / count;
  await stop(pair);
}

async function stop({ load, server }) {
  await load.stop();
  await server.stop();
}
