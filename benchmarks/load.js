// The load generator. It checks every delivery, and a wrong one ends the process and the benchmark.
import { answerCalls } from './rpc.js';

let load;

answerCalls({
  async connect(port, scenario) {
    const { connect } = await import(`./load/${scenario.load}.js`);
    load = await connect(port, scenario);
  },
  /** Runs for about that long, waits for what is in flight, and returns the number of deliveries. */
  run: (seconds) => load(performance.now() + seconds * 1000),
});
