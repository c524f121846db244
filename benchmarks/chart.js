import { figure } from './results.js';

const [PANEL, LABEL, BAR, ROW, HEAD] = [440, 158, 205, 24, 58];
const STYLE = `text { font: 13px system-ui, sans-serif; fill: #14242e }
  .title { font-weight: 600; font-size: 14px } .unit { fill: #566b78; font-size: 12px }
  .own { fill: #07718a } .peer { fill: #b4c2cb } line { stroke: #14242e }`;

const escape = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

/** Bars from zero to each median, with a line over the range of the runs. */
function panel({ title, metric, unit, servers }) {
  const scale = BAR / Math.max(...servers.map(({ max }) => max));
  const x = (value) => (LABEL + value * scale).toFixed(1);
  const rows = servers.map(({ server, median, min, max }, index) => {
    const y = HEAD + index * ROW;
    const kind = /tidewire|gateway/.test(server) ? 'own' : 'peer';
    return `<text x="${LABEL - 8}" y="${y + 13}" text-anchor="end">${server}</text>
  <rect class="${kind}" x="${LABEL}" y="${y}" width="${Math.max(median * scale, 1).toFixed(1)}" height="17"/>
  <line x1="${x(min)}" x2="${x(max)}" y1="${y + 8.5}" y2="${y + 8.5}"/>
  <text x="${Number(x(max)) + 6}" y="${y + 13}">${figure(median)}</text>`;
  });
  return `<text class="title" x="16" y="26">${escape(title)}</text>
  <text class="unit" x="16" y="44">${unit}; ${metric === 'rate' ? 'more' : 'less'} is better</text>
  ${rows.join('\n  ')}`;
}

/** An SVG with a panel for each result, two side by side. */
export function chartOf(results) {
  const height = HEAD + ROW * Math.max(...results.map(({ servers }) => servers.length)) + 8;
  const columns = Math.min(results.length, 2);
  const size = [PANEL * columns + (columns === 1 ? 80 : 0), height * Math.ceil(results.length / columns)];
  const panels = results.map(
    (result, i) =>
      `<g transform="translate(${(i % columns) * PANEL} ${Math.floor(i / columns) * height})">${panel(result)}</g>`,
  );
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${size[0]}" height="${size[1]}" viewBox="0 0 ${size.join(' ')}" role="img">
  <title>${escape(results.map(({ title }) => title).join('; '))}</title>
  <style>${STYLE}</style>
  <rect width="100%" height="100%" rx="8" fill="#fff"/>
  ${panels.join('\n  ')}
</svg>
`;
}
