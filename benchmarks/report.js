const UNITS = {
  cpu: 'µs of server CPU for each delivery',
  memory: 'resident bytes for each connection',
  rate: 'answers a second',
};

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

const figure = (value) => value.toLocaleString('en-US', { maximumSignificantDigits: 3 });
const percent = (runs, key) =>
  runs[0][key] === undefined ? '' : `${Math.round(median(runs.map((run) => run[key])) * 100)}%`;

/** A Markdown table of one scenario. `results` maps each server to its runs. */
export function report({ title, metric, peer, target }, results) {
  const rows = Object.entries(results).map(([name, runs]) => {
    const values = runs.map((run) => run.value);
    // Each run is compared with the peer's run beside it, which takes out the machine's slow drift.
    const ratios = values.map((value, i) => (results[peer][i].value / value) ** (metric === 'rate' ? -1 : 1));
    const ratio = median(ratios);
    const verdict =
      target && name.includes('tidewire') ? `${ratio >= target ? 'meets' : 'MISSES'} ${figure(target)}x` : '';
    const range = `${figure(Math.min(...values))} to ${figure(Math.max(...values))}`;
    return [
      name,
      figure(median(values)),
      range,
      `${figure(ratio)}x`,
      verdict,
      percent(runs, 'serverBusy'),
      percent(runs, 'loadBusy'),
    ];
  });
  const head = ['server', 'median', 'range', `against ${peer}`, 'target', 'server busy', 'load busy'];
  const widths = head.map((_, i) => Math.max(...[head, ...rows].map((row) => row[i].length)));
  const line = (cells) => `| ${cells.map((cell, i) => cell.padEnd(widths[i])).join(' | ')} |`;
  return [
    `${title}: ${UNITS[metric]}`,
    '',
    line(head),
    line(widths.map((width) => '-'.repeat(width))),
    ...rows.map(line),
    '',
  ].join('\n');
}
