let samples = new Float64Array(1 << 20);
let count = 0;

/** In milliseconds. */
export function recordLatency(latency) {
  if (count === samples.length) {
    const full = samples;
    (samples = new Float64Array(2 * count)).set(full);
  }
  samples[count++] = latency;
}

/** The percentiles of all since the last call. */
export function takeLatencies() {
  const sorted = samples.subarray(0, count).sort();
  count = 0;
  return { p50: sorted[Math.floor(sorted.length * 0.5)], p99: sorted[Math.floor(sorted.length * 0.99)] };
}
