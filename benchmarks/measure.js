import { startChild } from './rpc.js';

const WARM_UP = 1.5;

/** One server under one load, each in a new process. */
export async function measure(name, scenario, { seconds, profile }) {
  const server = startChild(
    'server.js',
    0,
    profile ? ['--cpu-prof', `--cpu-prof-name=${name}.cpuprofile`] : [],
  );
  const load = startChild('load.js', 1);
  try {
    await load.call('connect', await server.call('start', name, scenario), scenario);
    await load.call('run', WARM_UP);
    if (scenario.metric === 'memory') {
      const before = await server.call('memory');
      const count = await load.call('run', seconds);
      return { value: ((await server.call('memory')) - before) / count };
    }

    const cpu = () => Promise.all([server.call('cpu'), load.call('cpu')]);
    const before = await cpu();
    const start = performance.now();
    const count = await load.call('run', seconds);
    const elapsed = (performance.now() - start) * 1000;
    const [serverCpu, loadCpu] = (await cpu()).map((after, i) => after - before[i]);
    const value = scenario.metric === 'rate' ? (count / elapsed) * 1e6 : serverCpu / count;
    return { value, serverBusy: serverCpu / elapsed, loadBusy: loadCpu / elapsed };
  } finally {
    await load.stop();
    await server.stop();
  }
}
