/** How often a process is asked within one timeout. */
const CHECKS = 10;

/**
 * Calls `stuck` once a `ping` has had no reply for `timeout` milliseconds. Returns a function that ends the watch.
 * It counts its own ticks and not the time, so a pause of the whole machine is not blamed on the other process.
 */
export function watchdog(timeout: number, ping: () => Promise<unknown>, stuck: () => void): () => void {
  let silentTicks = 0;
  const timer = setInterval(() => {
    if (silentTicks++ === 0) void ping().then(() => (silentTicks = 0));
    else if (silentTicks === CHECKS + 1) stuck();
  }, timeout / CHECKS).unref();
  return () => clearInterval(timer);
}
