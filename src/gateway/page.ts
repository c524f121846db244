import { readFileSync } from 'node:fs';

import type { HttpServer } from '../index.js';
import type { Caller } from './access/grants.js';

const FILES = [
  ['/', 'page/index.html', 'text/html'],
  ['/style.css', 'page/style.css', 'text/css'],
  ['/main.js', 'page/main.js', 'text/javascript'],
  ['/follow.js', 'page/follow.js', 'text/javascript'],
  ['/figures.js', 'page/figures.js', 'text/javascript'],
  ['/client.js', '../transport/webtransport/client.js', 'text/javascript'],
  ['/framing.js', '../transport/webtransport/framing.js', 'text/javascript'],
] as const;

export function servePage(app: HttpServer<Caller>): void {
  for (const [path, file, type] of FILES) {
    const text = readFileSync(new URL(file, import.meta.url), 'utf8');
    app.get(path, (ctx) => {
      ctx.responseHeaders.merge({
        'content-type': `${type}; charset=utf-8`,
        'cache-control': 'no-cache',
        'content-security-policy': `default-src 'self'; connect-src 'self' https://${ctx.authority}; img-src data:; frame-ancestors 'none'`,
        'x-content-type-options': 'nosniff',
      });
      return text;
    });
  }
}
