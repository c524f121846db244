import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { createServer } from 'tidewire';

import { afterTest } from '../support/cleanup.js';
import { ndjson, sse, websocket } from '../support/clients.js';
import { differs } from '../support/differences.js';
import { request } from '../support/http.js';
import { serve } from '../support/server.js';
import { need, tempFolder } from '../support/system.js';

async function seen(options, headers) {
  const { app, url } = await serve(options);
  app.get('/', (ctx) => `${ctx.remoteAddress} ${ctx.secure ? 'https' : 'http'} ${ctx.host}`);
  const { status, text } = await request(url, '/', { headers: { host: 'inner', ...headers } });
  return status === 200 ? text : status;
}

describe('proxies', () => {
  const legacy = {
    'x-forwarded-for': '192.0.2.66, 192.0.2.1:4711, 10.0.0.2',
    'x-forwarded-proto': 'HTTPS',
    'x-forwarded-host': 'App.example',
  };
  const standard = {
    forwarded:
      'for=192.0.2.66;host=forged, For="[2001:db8::1]:4711";proto=https;host=app.example, for=10.0.0.2;proto=http',
  };
  const trustProxy = ['loopback', '10.0.0.0/8'];

  it('count for nothing unless their address is trusted', async () => {
    for (const options of [{}, { trustProxy: '10.0.0.0/8' }, { trustProxy: () => false }]) {
      assert.equal(await seen(options, { ...legacy, ...standard }), '127.0.0.1 http inner');
    }
  });

  it('are followed up to the first address that is not trusted', async () => {
    assert.equal(await seen({ trustProxy }, legacy), '192.0.2.1 https app.example');
    assert.equal(await seen({ trustProxy }, standard), '2001:db8::1 https app.example');
    assert.equal(await seen({ trustProxy: 'loopback' }, standard), '10.0.0.2 http inner');
    assert.equal(
      await seen({ trustProxy }, { forwarded: 'for=192.0.2.66, for=unknown' }),
      '127.0.0.1 http inner',
    );
  });

  it('use one family of headers, which can be pinned', async () => {
    assert.equal(
      await seen({ trustProxy }, { ...standard, 'x-forwarded-for': '192.0.2.1' }),
      '192.0.2.1 http inner',
    );
    assert.equal(await seen({ trustProxy, proxyHeaders: 'forwarded' }, legacy), '127.0.0.1 http inner');
    assert.equal(await seen({ trustProxy, proxyHeaders: 'x-forwarded' }, standard), '127.0.0.1 http inner');
  });

  it('get 400 for a malformed header, and cannot all be trusted at once', async () => {
    assert.equal(await seen({ trustProxy }, { forwarded: 'for="open' }), 400);
    assert.equal(await seen({ trustProxy }, { 'x-forwarded-host': 'a/b' }), 400);
    for (const wrong of [true, 'example'])
      assert.throws(() => createServer({ trustProxy: wrong }), {
        code: 'ERR_INVALID_OPTION',
        message: /trustProxy/,
      });
  });

  it('nginx, left at its defaults with gzip on, holds no event back, and is named for dropping Upgrade', async function () {
    const nginx = need(this, 'nginx');
    const { app, url } = await serve();
    const greet = { open: (conn) => conn.send('now') };
    app.sse('/sse', greet).ndjson('/ndjson', greet).ws('/ws', greet);

    const folder = tempFolder();
    const socketPath = join(folder, 'front.sock');
    const temps = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi']
      .map((name) => `${name}_temp_path ${folder};`)
      .join(' ');
    const config = `daemon off; master_process off; pid ${folder}/pid; error_log stderr notice; events {}
      http { access_log off; ${temps} gzip on; gzip_types *; server { listen unix:${socketPath}; location / { ${differs('versions') ? 'proxy_http_version 1.1;' : ''} proxy_pass ${url}; } } }`;
    writeFileSync(join(folder, 'nginx.conf'), config);
    const child = spawn(nginx, ['-e', 'stderr', '-c', join(folder, 'nginx.conf')], {
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    const exited = once(child, 'close');
    afterTest(() => child.kill('SIGKILL') && exited);
    // It logs its notices once it listens.
    assert.match(String(await once(child.stderr, 'data')), /\[notice\]/);
    child.stderr.resume();

    assert.equal(await (await sse(url, '/sse', { socketPath })).messages.next(), 'now');
    assert.equal(await (await ndjson(url, '/ndjson', { socketPath })).messages.next(), 'now');
    await assert.rejects(websocket(`http+unix:${socketPath}:`, '/ws'), {
      status: 426,
      message: /A proxy on the way dropped them/,
    });
  });
});
