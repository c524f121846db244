import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readlinkSync,
  rmSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { setImmediate as turn } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { brotliCompressSync, gunzipSync, gzipSync } from 'node:zlib';

import fc from 'fast-check';
import { attachment, sendFile, staticFiles } from 'tidewire/http';
import { compress, etag } from 'tidewire/middleware';

import { websocket } from '../support/clients.js';
import { open, request } from '../support/http.js';
import { Inbox } from '../support/inbox.js';
import { serve } from '../support/server.js';
import { need, tempFolder } from '../support/system.js';

const LARGE = randomBytes(300_000);
const SCRIPT = 'let a;\n'.repeat(500);

/** A public folder, with secrets in it and beside it. */
function site() {
  const top = tempFolder();
  for (const [name, content] of Object.entries({
    'secret.txt': 'SECRET',
    'public-old/secret.txt': 'SECRET',
    'public/.env': 'SECRET',
    'public/.git/config': 'SECRET',
    'public/.well-known/security.txt': 'contact',
    'public/index.html': 'home',
    'public/docs/index.html': 'docs',
    'public/bare/a.txt': 'a',
    'public/digits.txt': '0123456789',
    'public/empty.txt': '',
    'public/ü 100%.txt': 'odd',
    'public/large.bin': LARGE,
    'public/app.js': SCRIPT,
    'public/app.js.gz': gzipSync(SCRIPT),
    'public/app.js.br': brotliCompressSync(SCRIPT),
  })) {
    mkdirSync(dirname(join(top, name)), { recursive: true });
    writeFileSync(join(top, name), content);
  }
  const root = join(top, 'public');
  const links = {
    out: '..',
    'out.txt': '../public-old/secret.txt',
    env: '.env',
    loop: 'loop',
    'in.txt': 'digits.txt',
    'digits.txt.gz': '../secret.txt',
  };
  for (const [name, target] of Object.entries(links)) symlinkSync(target, join(root, name));
  return { top, root };
}

async function serveFolder(options) {
  const [served, folders] = [await serve(), site()];
  served.app.get('/s/', staticFiles({ root: folders.root, ...options }));
  const get = (path, headers, method) => request(served.url, `/s/${path}`, { headers, method });
  return { ...served, ...folders, get };
}

describe('staticFiles', () => {
  it('serves files and indexes with their types', async () => {
    const { get, url } = await serveFolder({ maxAge: 60_000, immutable: true });
    for (const [path, type, caching, body] of [
      ['', 'text/html; charset=utf-8', 'no-cache', 'home'],
      ['docs/', 'text/html; charset=utf-8', 'no-cache', 'docs'],
      ['index.html', 'text/html; charset=utf-8', 'no-cache', 'home'],
      ['app.js', 'text/javascript; charset=utf-8', 'max-age=60, immutable', SCRIPT],
      ['empty.txt', 'text/plain; charset=utf-8', 'max-age=60, immutable', ''],
    ]) {
      const { status, headers, text } = await get(path);
      assert.deepEqual(
        [status, headers['content-type'], headers['cache-control'], text],
        [200, type, caching, body],
      );
    }
    for (const [path, body] of [
      ['%C3%BC%20100%25.txt?v=1', 'odd'],
      ['in.txt', '0123456789'],
      ['.well-known/security.txt', 'contact'],
    ])
      assert.equal((await get(path)).text, body);
    assert.deepEqual((await get('large.bin')).bytes, LARGE);
    const head = await get('large.bin', {}, 'HEAD');
    assert.deepEqual(
      [head.headers['content-length'], head.headers['x-content-type-options'], head.text],
      ['300000', 'nosniff', ''],
    );
    const moved = await get('docs?a=1');
    assert.deepEqual([moved.status, moved.headers.location], [301, '/s/docs/?a=1']);
    for (const path of ['bare', 'bare/', 'digits.txt/', 'digits.txt/a', 'nothing'])
      assert.equal((await get(path)).status, 404, path);
    await assert.rejects(websocket(url, '/s/'), { status: 404 });
  });

  it('never leaves its root or shows what is hidden', async function () {
    const { get, top, root } = await serveFolder({ precompressed: true });
    execFileSync(need(this, 'mkfifo'), [join(root, 'pipe')]);
    for (const path of [
      '..%2Fsecret.txt',
      '%2e%2e%2fsecret.txt',
      '..\\secret.txt',
      '..%5Csecret.txt',
      '%252e%252e/secret.txt',
      'bare%2Fa.txt',
      'digits.txt%00',
      '.env',
      '%2Eenv',
      '.git/config',
      'out/secret.txt',
      'out.txt',
      'env',
      'loop',
      'pipe',
      'a'.repeat(3000),
      encodeURIComponent(join(top, 'secret.txt')),
    ]) {
      const { status, text } = await get(path);
      assert.deepEqual([status, text.includes(root)], [404, false], path);
    }
    assert.equal((await get('digits.txt', { 'accept-encoding': 'gzip' })).text, '0123456789');
    const pieces = fc.constantFrom(
      '..',
      '%2e%2e',
      '.',
      '/',
      '/',
      '%2f',
      '\\',
      '%5c',
      '%00',
      '%25',
      'out',
      'docs',
      'secret.txt',
      'env',
      'public-old',
    );
    await fc.assert(
      fc.asyncProperty(fc.array(pieces, { maxLength: 6 }), async (parts) => {
        const { status, text } = await get(parts.join(''));
        assert.ok(status < 500 && !text.includes('SECRET'));
      }),
    );
  });

  it('shows dotfiles and hides indexes when asked, and follows a root that is switched', async () => {
    const { get, app, url, top } = await serveFolder({ dotfiles: true, index: false });
    assert.deepEqual(
      [(await get('.env')).status, (await get('')).status, (await get('out.txt')).status],
      [200, 404, 404],
    );
    const current = join(top, 'current');
    symlinkSync('public', current);
    app.group('/v/{version}').get('/{file...}', staticFiles({ root: pathToFileURL(current) }));
    assert.equal((await request(url, '/v/1/bare/a.txt')).text, 'a');
    rmSync(current);
    symlinkSync('public/bare', current);
    assert.equal((await request(url, '/v/2/a.txt')).text, 'a');
  });

  it('sends precompressed files by what the client takes', async () => {
    const { get, app } = await serveFolder({ precompressed: true });
    app.use(compress());
    const tags = new Set();
    for (const [accepted, coding] of [
      ['gzip, zstd, br', 'br'],
      ['GZIP, br;q=0.5', 'gzip'],
      ['identity, gzip;q=0.1', undefined],
    ]) {
      const { headers } = await get('app.js', { 'accept-encoding': accepted });
      assert.deepEqual(
        [headers['content-encoding'], headers['content-type'], headers.vary],
        [coding, 'text/javascript; charset=utf-8', 'Accept-Encoding'],
      );
      assert.equal(
        (await get('app.js', { 'accept-encoding': accepted, 'if-none-match': headers.etag })).status,
        304,
      );
      tags.add(headers.etag);
    }
    assert.equal(tags.size, 3);
    assert.equal(String(gunzipSync((await get('app.js', { 'accept-encoding': 'gzip' })).bytes)), SCRIPT);
    assert.equal((await get('app.js', { 'accept-encoding': 'gzip', range: 'bytes=0-2' })).text, 'let');
  });

  it('falls back to the page of a single-page app for pages alone', async () => {
    const { app, url } = await serve();
    app.get('/api/me', () => 'me').fallback(staticFiles({ root: site().root, fallback: 'index.html' }));
    const page = 'text/html,*/*;q=0.8';
    for (const [path, accept, expected, method] of [
      ['/rooms/blue', page, 'home'],
      ['/users/ada.lovelace', page, 'home'],
      ['/rooms', '*/*', 'home'],
      ['/bare/a.txt', page, 'a'],
      ['/api/me', page, 'me'],
      ['/missing.js', '*/*', 404],
      ['/api/you', 'application/json', 404],
      ['/.env', page, 404],
      ['/rooms', page, 404, 'POST'],
    ]) {
      const { status, text } = await request(url, path, { method, headers: { accept } });
      assert.equal(status === 200 ? text : status, expected, path);
    }
    assert.equal((await request(url, '/rooms')).headers.vary, 'Accept');
  });

  it('names a wrong option at start-up', () => {
    const { root } = site();
    for (const [options, message] of [
      [root, /takes an object/],
      [{ root: '' }, /root must be/],
      [{ root: join(root, 'app.js') }, /not a folder/],
      [{ root, fallback: '../secret.txt' }, /fallback/],
      [{ root, index: true }, /index/],
      [{ root, maxAge: '1d' }, /maxAge/],
      [{ root, immutable: true }, /needs maxAge/],
      [{ root, dotfiles: 'deny' }, /dotfiles/],
      [{ root, spa: true }, /"spa"/],
    ])
      assert.throws(() => staticFiles(options), message);
  });
});

describe('a file', () => {
  it('is sent in ranges', async () => {
    const { get } = await serveFolder();
    const whole = [200, undefined, '0123456789'];
    for (const [range, expected] of [
      ['bytes=2-4', [206, 'bytes 2-4/10', '234']],
      ['Bytes=8-', [206, 'bytes 8-9/10', '89']],
      ['bytes=-3', [206, 'bytes 7-9/10', '789']],
      ['bytes=-99', [206, 'bytes 0-9/10', '0123456789']],
      ['bytes=9-99999999999999999999', [206, 'bytes 9-9/10', '9']],
      ['bytes=3-4, 0-2,, 50-', [206, 'bytes 0-4/10', '01234']],
      ...['bytes=5-2', 'bytes=-', 'bytes=a-b', 'lines=1-2'].map((range) => [range, whole]),
    ]) {
      const { status, headers, text } = await get('digits.txt', { range });
      assert.deepEqual([status, headers['content-range'], text], expected, range);
    }
    for (const range of ['bytes=10-', 'bytes=-0']) {
      const { status, headers } = await get('digits.txt', { range });
      assert.deepEqual([status, headers['content-range']], [416, 'bytes */10']);
    }
    assert.equal((await get('empty.txt', { range: 'bytes=0-' })).status, 200);
    assert.deepEqual(
      (await get('large.bin', { range: 'bytes=1000-200000' })).bytes,
      LARGE.subarray(1000, 200_001),
    );
  });

  it('answers conditions, and resumes only while it is unchanged', async () => {
    const { get, root } = await serveFolder();
    const { etag: tag, 'last-modified': date } = (await get('digits.txt')).headers;
    const range = 'bytes=0-1';
    for (const [status, headers] of [
      [304, { 'if-none-match': tag, range }],
      [304, { 'if-modified-since': date }],
      [412, { 'if-match': '"other"' }],
      [206, { 'if-range': tag, range }],
      [206, { 'if-range': date, range }],
      [200, { 'if-range': `W/${tag}`, range }],
      [200, { 'if-range': new Date(0).toUTCString(), range }],
    ])
      assert.equal((await get('digits.txt', headers)).status, status, JSON.stringify(headers));
    writeFileSync(join(root, 'digits.txt'), 'new');
    assert.equal((await get('digits.txt', { 'if-range': tag, range })).text, 'new');
  });

  it('keeps its tag through compress and etag', async () => {
    const { get, app } = await serveFolder();
    app.use(etag(), compress());
    const { headers } = await get('app.js', { 'accept-encoding': 'gzip' });
    assert.equal(headers.etag, `W/${(await get('app.js')).headers.etag}`);
    const again = await get('app.js', { 'accept-encoding': 'gzip', 'if-none-match': headers.etag });
    assert.deepEqual([again.status, again.headers.etag], [304, headers.etag]);
  });

  it('is closed however its request ends', async function () {
    if (!existsSync('/proc/self/fd')) this.skip();
    const { get, app, url, root, errors } = await serveFolder();
    const target = (fd) => {
      try {
        return readlinkSync(`/proc/self/fd/${fd}`);
      } catch {
        return '';
      }
    };
    const held = () => readdirSync('/proc/self/fd').filter((fd) => target(fd).startsWith(root)).length;
    // Garbage collection would close a forgotten file too, but with a warning.
    const warnings = [];
    const warn = (warning) => warnings.push(warning.message);
    process.on('warning', warn);
    truncateSync(join(root, 'large.bin'), 200_000_000);
    const arrived = new Inbox();
    const send = (ctx) => sendFile(ctx, 'large.bin', { root });
    app.get('/dropped', async (ctx) => void (await send(ctx), ctx.send('other')));
    app.get('/failed', async (ctx) => (await send(ctx), assert.fail('late')));
    app.get('/left', async (ctx) => {
      arrived.push();
      await ctx.closed;
      await send(ctx);
      arrived.push();
    });

    const download = await open(url, '/s/large.bin');
    assert.equal(held(), 1);
    download.destroy();
    const { etag: tag } = (await get('large.bin', {}, 'HEAD')).headers;
    for (const headers of [
      { 'if-none-match': tag },
      { 'if-match': '"x"' },
      { range: 'bytes=999999999-' },
      { range: 'bytes=0-1' },
      { range: 'bytes=0-99999' },
      { range: 'bytes=0-1,9-99999' },
    ])
      await get('large.bin', headers);
    assert.equal((await request(url, '/dropped')).text, 'other');
    await request(url, '/failed');
    assert.equal((await errors.next()).message, 'late');
    const leaving = new AbortController();
    const left = assert.rejects(open(url, '/left', { signal: leaving.signal }));
    await arrived.next();
    leaving.abort();
    await Promise.all([left, arrived.next()]);

    for (const deadline = Date.now() + 5000; held() > 0 && Date.now() < deadline;) await turn();
    await turn();
    process.off('warning', warn);
    assert.deepEqual([held(), warnings], [0, []]);
  });

  it('is cut short if it shrinks on its way', async () => {
    const { url, root, errors } = await serveFolder();
    truncateSync(join(root, 'large.bin'), 200_000_000);
    const download = await open(url, '/s/large.bin');
    truncateSync(join(root, 'large.bin'), 10);
    await assert.rejects(once(download.resume(), 'end'), /aborted/);
    assert.match((await errors.next()).message, /Content-Length/);
  });
});

describe('sendFile', () => {
  it("holds a client's path to the root", async () => {
    const { app, url, errors } = await serve();
    const { root, top } = site();
    app.get('/rooted/{name}', (ctx) => sendFile(ctx, ctx.params.name, { root, download: true }));
    app.get('/joined/{name}', (ctx) => sendFile(ctx, `${root}/${ctx.params.name}`));
    app.get('/url', (ctx) =>
      sendFile(ctx, pathToFileURL(join(root, 'digits.txt')), { type: 'text/csv', download: 'a.csv' }),
    );
    app.get('/relative', (ctx) => sendFile(ctx, 'package.json'));
    assert.equal(
      (await request(url, '/rooted/bare%2Fa.txt')).headers['content-disposition'],
      'attachment; filename="a.txt"',
    );
    assert.equal((await request(url, '/joined/digits.txt')).text, '0123456789');
    for (const path of [
      '/rooted/..%2Fsecret.txt',
      `/rooted/${encodeURIComponent(join(top, 'secret.txt'))}`,
      '/rooted/out.txt',
      '/rooted/.env',
      '/rooted/docs',
      '/joined/..%2Fsecret.txt',
      '/joined/a%00',
      '/joined/none',
    ]) {
      const { status, headers } = await request(url, path);
      assert.deepEqual([status, headers['content-disposition']], [404, undefined], path);
    }
    const { headers } = await request(url, '/url');
    assert.deepEqual(
      [headers['content-type'], headers['content-disposition']],
      ['text/csv', 'attachment; filename="a.csv"'],
    );
    assert.equal((await request(url, '/relative')).status, 500);
    assert.match((await errors.next()).message, /needs the option root/);
  });

  it("keeps an error's status", async () => {
    const { app, url } = await serve();
    const { root } = site();
    app.onError((_, ctx) => sendFile(ctx, './index.html', { root }));
    const { status, text, headers } = await request(url, '/none', {
      headers: { range: 'bytes=0-1', 'if-none-match': '*' },
    });
    assert.deepEqual([status, text, headers.etag], [404, 'home', undefined]);
  });
});

describe('attachment', () => {
  it('carries any name, in ASCII', async () => {
    const { app, url } = await serve();
    let name;
    app.get('/', (ctx) => (attachment(ctx, name), 'a'));
    const headerFor = async (given) => (
      (name = given),
      (await request(url, '/')).headers['content-disposition']
    );
    assert.equal(await headerFor(undefined), 'attachment');
    assert.equal(
      await headerFor('résumé 日.pdf'),
      `attachment; filename="resume _.pdf"; filename*=UTF-8''r%C3%A9sum%C3%A9%20%E6%97%A5.pdf`,
    );
    assert.equal(await headerFor('C:\\a/b\r\n\u202e\ud800.txt'), 'attachment; filename="b____.txt"');
    await fc.assert(
      fc.asyncProperty(fc.string({ unit: 'binary' }), async (given) =>
        assert.match(
          await headerFor(given),
          /^attachment(; filename="[ !#-~]*")?(; filename\*=UTF-8''[!#-:<-~]+)?$/,
        ),
      ),
    );
  });
});
