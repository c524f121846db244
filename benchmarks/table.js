import { figure } from './results.js';

const percent = (share) => (share === undefined ? '' : `${Math.round(share * 100)}%`);

function verdict({ peer, median, target }) {
  const ratio = `${figure(median)}x ${peer}`;
  if (target) return `${ratio}, ${median >= target ? 'meets' : '**misses**'} ${figure(target)}x`;
  return median < 1 ? `${ratio}, **behind**` : ratio;
}

/** One result as Markdown. A column that no row fills is left out. */
export function tableOf({ name, title, unit, servers, ratios }) {
  const all = [
    ['Server', `Median ${unit}`, 'Range', 'ms at p50', 'Ratio', 'Server busy', 'Load busy'],
    ...servers.map(({ server, median, min, max, p50, serverBusy, loadBusy }) => [
      server,
      figure(median),
      `${figure(min)} to ${figure(max)}`,
      p50 === undefined ? '' : figure(p50),
      ratios
        .filter((ratio) => ratio.server === server)
        .map(verdict)
        .join('; '),
      percent(serverBusy),
      percent(loadBusy),
    ]),
  ];
  const [head, ...rows] = all.map((row) => row.filter((_, i) => all.slice(1).some((other) => other[i])));
  const widths = head.map((_, i) => Math.max(...[head, ...rows].map((row) => row[i].length)));
  const line = (cells) => `| ${cells.map((cell, i) => cell.padEnd(widths[i])).join(' | ')} |\n`;
  return `### ${name}: ${title}\n\n${[head, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('')}`;
}
