import { readFileSync } from 'node:fs';

import type { HttpServer } from '../index.js';

const FILES = [
  ['/', 'index.html', 'text/html'],
  ['/style.css', 'style.css', 'text/css'],
  ['/main.js', 'main.js', 'text/javascript'],
  ['/follow.js', 'follow.js', 'text/javascript'],
] as const;

export function servePage(app: HttpServer): void {
  for (const [path, file, type] of FILES) {
    const text = readFileSync(new URL(`page/${file}`, import.meta.url), 'utf8');
    app.get(path, (ctx) => {
      ctx.responseHeaders.merge({
        'content-type': `${type}; charset=utf-8`,
        'cache-control': 'no-cache',
        'content-security-policy': "default-src 'self'; img-src data:; frame-ancestors 'none'",
        'x-content-type-options': 'nosniff',
      });
      return text;
    });
  }
}
