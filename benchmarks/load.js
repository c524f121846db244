// The load generator. It checks every delivery, and a wrong one ends the process and that load.
import { takeLatencies } from './load/latencies.js';
import { answerCalls } from './rpc.js';

let load;
let rate;

answerCalls({
  async connect(port, scenario) {
    const { connect } = await import(`./load/${scenario.load}.js`);
    load = await connect(port, scenario);
  },
  /** Runs for about that long, waits for what is in flight, and returns the number of deliveries. */
  run: (seconds) => load(performance.now() + seconds * 1000, rate),
  /** From now on, that many deliveries a second, whether or not the server keeps up. */
  pace: (given) => (rate = given),
  latencies: takeLatencies,
});
