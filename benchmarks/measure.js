import { developmentCertificate } from 'tidewire/webtransport';

import { bun, http3Node } from '../test/runtime/index.js';
import { startChild } from './rpc.js';

const WARM_UP = 1;
/** The servers take turns this often, so that a machine whose speed drifts treats them alike. */
const SLICE = 0.2;

/** One run of a scenario. Each server and its load get new processes, and only one pair works at a time. */
export async function measure(scenario, { seconds, profileTo }) {
  const node = scenario.http3 ? http3Node : process.execPath;
  if (!node) throw new Error('This load needs Node 24');
  const { cert, key } = scenario.secure ? developmentCertificate() : {};
  const tls = cert && { cert, key };
  const pairs = scenario.servers.map((name) => ({
    name,
    server: startChild(
      'server.js',
      0,
      name === 'bun' ? bun : node,
      profileTo ? ['--cpu-prof', `--cpu-prof-dir=${profileTo}`, `--cpu-prof-name=${name}.cpuprofile`] : [],
    ),
    load: startChild('load.js', 1, node),
    ...untouched(),
  }));
  try {
    for (const pair of pairs) {
      const own = { ...scenario, tls, ...scenario.variations?.[pair.name] };
      await pair.load.call('connect', await pair.server.call('start', pair.name, own), own);
      await pair.load.call('run', Math.min(WARM_UP, seconds));
      if (scenario.metric === 'memory') await weigh(pair, scenario.collect);
    }
    if (scenario.metric === 'memory') return pairs.map(({ value }) => ({ value }));
    if (scenario.share) await setPace(pairs, scenario.share);
    if (scenario.metric === 'latency') for (const { load } of pairs) await load.call('latencies');

    const unfinished = () => pairs.filter(({ elapsed }) => elapsed < seconds * 1e6);
    while (unfinished().length > 0) for (const pair of unfinished()) await runSlice(pair);
    return await Promise.all(pairs.map((pair) => figuresOf(pair, scenario.metric)));
  } finally {
    await Promise.all(pairs.map(stop));
  }
}

const untouched = () => ({ count: 0, elapsed: 0, serverCpu: 0, loadCpu: 0 });

async function figuresOf({ load, count, elapsed, serverCpu, loadCpu }, metric) {
  const busy = { serverBusy: serverCpu / elapsed, loadBusy: loadCpu / elapsed };
  if (metric !== 'latency')
    return { value: metric === 'rate' ? (count / elapsed) * 1e6 : serverCpu / count, ...busy };
  const { p50, p99 } = await load.call('latencies');
  return { value: p99, p50, serverBusy: busy.serverBusy };
}

/** Every server gets the same steady rate: a share of what the first one manages on a full core. */
async function setPace(pairs, share) {
  const [first] = pairs;
  for (let i = 0; i < 3; i++) await runSlice(first);
  const rate = (first.count / first.serverCpu) * 1e6 * share;
  Object.assign(first, untouched());
  for (const { load } of pairs) await load.call('pace', rate).then(() => load.call('run', SLICE));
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

async function weigh(pair, collect) {
  const before = await pair.server.call('memory', collect);
  const count = await pair.load.call('run');
  pair.value = ((await pair.server.call('memory', collect)) - before) / count;
  await stop(pair);
}

async function stop({ load, server }) {
  await load.stop();
  await server.stop();
}
