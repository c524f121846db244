import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';

import { HttpError } from 'tidewire';
import { redirect, sendFile, staticFiles } from 'tidewire/http';

import { request } from '../support/http.js';
import { serve } from '../support/server.js';

describe('behind a log-in', () => {
  it("a redirect takes the place of a handler's answer and of an error's", async () => {
    const { app, url } = await serve();
    app.onError((_, ctx) => redirect(ctx, '/login'));
    app.get('/error', () => new HttpError(401));
    app.get(
      '/late',
      (ctx, next) => next().then(() => redirect(ctx, '/login')),
      () => 'secret',
    );
    for (const path of ['/error', '/late']) {
      const { status, headers, text } = await request(url, path);
      assert.deepEqual([status, headers.location, text], [302, '/login', '']);
    }
  });

  it('a private file is kept from shared caches', async () => {
    const { app, url } = await serve();
    const root = fileURLToPath(new URL('.', import.meta.url));
    app.get('/', (ctx) => sendFile(ctx, 'redirect.test.js', { root, private: true, maxAge: 60_000 }));
    assert.equal((await request(url, '/')).headers['cache-control'], 'private, max-age=60');
  });

  it('and so is the page of a private folder', async () => {
    const { app, url } = await serve();
    const root = fileURLToPath(new URL('../../src/gateway/page', import.meta.url));
    app.get('/{path...}', staticFiles({ root, private: true, maxAge: 60_000 }));
    for (const path of ['/', '/index.html'])
      assert.equal((await request(url, path)).headers['cache-control'], 'private, no-cache');
  });
});
