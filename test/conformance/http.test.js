import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import { join } from 'node:path';
import { Readable } from 'node:stream';

import { notModified, staticFiles } from 'tidewire/http';
import { compress, etag } from 'tidewire/middleware';

import { afterTest } from '../support/cleanup.js';
import { itUnless } from '../support/differences.js';
import { rawSocket, request } from '../support/http.js';
import { serve } from '../support/server.js';
import { certificate, tempFolder } from '../support/system.js';

const message = (line, rest = '\r\n') => `${line}\r\nHost: a\r\n${rest}`;

describe('RFC 9110', () => {
  describe('conditions', () => {
    const MODIFIED = Date.UTC(2020, 0, 15);

    async function start() {
      const { app, url } = await serve();
      const note = (ctx) => (notModified(ctx, { etag: 'v1', lastModified: MODIFIED }) ? undefined : 'note');
      app.get('/', note).options('/', note);
      return {
        app,
        url,
        status: async (headers, method) => (await request(url, '/', { headers, method })).status,
      };
    }

    it('5.6.7: reads all three forms of a date, and two digits as at most 50 years ahead', async () => {
      const { status } = await start();
      const inYears = (years) =>
        `Monday, 01-Jun-${String(new Date().getUTCFullYear() + years).slice(2)} 00:00:00 GMT`;
      for (const [date, expected] of [
        ['Wed, 15 Jan 2020 00:00:00 GMT', 304],
        ['Wednesday, 15-Jan-20 00:00:00 GMT', 304],
        ['Sat Feb  1 00:00:00 2020', 304],
        ['Tue Jan 14 23:59:59 2020', 200],
        [inYears(49), 304],
        [inYears(51), 200],
      ])
        assert.equal(await status({ 'if-modified-since': date }), expected, date);
    });

    it('13.1.3: ignores what is not one HTTP date', async () => {
      const { status } = await start();
      const date = 'Mon, 01 Feb 2021 00:00:00 GMT';
      for (const text of [`${date}, ${date}`, date.replace('01', '31'), date.replace('GMT', 'PST'), '2021'])
        assert.equal(await status({ 'if-modified-since': text }), 200, text);
    });

    it('13.2.1: ignores conditions on OPTIONS', async () => {
      const { status } = await start();
      assert.equal(await status({ 'if-match': '"v0"' }, 'OPTIONS'), 200);
    });

    it('13.1.1 and 13.1.4: etag() answers 412, however the handler answers', async () => {
      const { app, url } = await serve();
      app.use(etag(), (ctx, next) => {
        ctx.responseHeaders.merge({ etag: '"v1"', 'last-modified': new Date(MODIFIED).toUTCString() });
        return next();
      });
      app.get('/value', () => 'note').get('/stream', () => Readable.from(['note']));
      app.get('/callback', (ctx) => new Promise((done) => setImmediate(() => done(void ctx.send('note')))));
      for (const path of ['/value', '/stream', '/callback']) {
        for (const headers of [
          { 'if-match': '"v0"' },
          { 'if-match': 'W/"v1"', 'if-none-match': '"v1"' },
          { 'if-unmodified-since': new Date(0).toUTCString() },
        ]) {
          const { status, json } = await request(url, path, { headers });
          assert.equal(status, 412);
          assert.match(json.detail, /If-(Match|Unmodified-Since) does not hold/);
        }
        for (const tag of ['"v0", "v1"', '*'])
          assert.equal((await request(url, path, { headers: { 'if-match': tag } })).text, 'note');
      }
    });
  });

  describe('files', () => {
    const CONTENT = randomBytes(100_000).toString('hex');

    async function start() {
      const [{ app, url }, root] = [await serve(), tempFolder()];
      writeFileSync(join(root, 'a.txt'), CONTENT);
      app.use(compress()).fallback(staticFiles({ root }));
      return (headers, method) => request(url, '/a.txt', { headers, method });
    }

    it('15.3.7.2: sends ranges with gaps as parts, in the order asked for', async () => {
      const get = await start();
      const { status, headers, text } = await get({
        range: 'bytes=-3,10-19,100-150000,0-12',
        'accept-encoding': 'gzip',
      });
      const [, boundary] = /^multipart\/byteranges; boundary=(.+)$/.exec(headers['content-type']);
      const part = (start, end) =>
        `--${boundary}\r\ncontent-type: text/plain; charset=utf-8\r\ncontent-range: bytes ${start}-${end}/200000\r\n\r\n${CONTENT.slice(start, end + 1)}\r\n`;
      assert.equal(text, `${part(199_997, 199_999)}${part(0, 19)}${part(100, 150_000)}--${boundary}--\r\n`);
      assert.deepEqual(
        [status, headers['content-range'], headers['content-length'], headers.vary],
        [206, undefined, String(text.length), 'Accept-Encoding'],
      );
    });

    it('17.15: sends the whole file in place of over 100 parts', async () => {
      const get = await start();
      const parts = (length) => ({ range: `bytes=${Array.from({ length }, (_, i) => `${i * 2}-${i * 2}`)}` });
      assert.equal((await get(parts(100))).status, 206);
      assert.equal((await get(parts(101))).text, CONTENT);
    });

    it('15.5.6: answers another method with 405 and Allow', async () => {
      const { status, headers } = await (await start())({}, 'DELETE');
      assert.deepEqual([status, headers.allow], [405, 'GET, HEAD']);
    });
  });

  itUnless('parser')(
    '6.6.1, 9.1 and 15.5.15: refuses a head with the status for its fault, and a Date',
    async () => {
      const { port } = await serve({ limits: { maxHeaderSize: 1024 } });
      for (const [line, expected] of [
        ['BREW / HTTP/1.1', /^HTTP\/1.1 501.*BREW/s],
        ['CONNECT a:80 HTTP/1.1', /^HTTP\/1.1 501.*CONNECT/s],
        [`GET /${'a'.repeat(2000)} HTTP/1.1`, /^HTTP\/1.1 414.*maxHeaderSize of 1024/s],
        ['no request', /^HTTP\/1.1 400/],
      ]) {
        const answer = await (await rawSocket(port, message(line))).ended;
        assert.match(answer, expected);
        assert.match(answer, /\r\ndate: \w{3}, .* GMT\r\n/);
      }
    },
  );

  itUnless('versions')('9.1: answers CONNECT over HTTP/2 with 501', async function () {
    const pem = certificate(this);
    const { url } = await serve({}, pem);
    const session = http2.connect(url, { ca: pem.cert }).on('error', () => {});
    afterTest(() => session.destroy());
    const [headers] = await once(session.request({ ':method': 'CONNECT', ':authority': 'a:80' }), 'response');
    assert.equal(headers[':status'], 501);
  });

  itUnless('expect')('15.5: says why an expectation fails', async () => {
    const { url } = await serve();
    const { status, json } = await request(url, '/', { headers: { expect: 'more' } });
    assert.deepEqual([status, json.detail], [417, 'Expect takes only 100-continue, not "more"']);
  });
});

describe('RFC 9112', () => {
  it('9.6: closes when asked to, also after an answer with a Connection of its own', async () => {
    const { app, port } = await serve();
    app.ws('/', {});
    const socket = await rawSocket(port, message('GET / HTTP/1.1', 'Connection: close\r\n\r\n'));
    assert.match(await socket.ended, /^HTTP\/1.1 426.*connection: upgrade/is);
  });

  async function post(version, coding) {
    const { app, port } = await serve();
    app.post('/', (ctx) => ctx.text());
    const rest = `Connection: keep-alive\r\nTransfer-Encoding: ${coding}\r\n\r\n1\r\na\r\n0\r\n\r\n`;
    return (await rawSocket(port, message(`POST / HTTP/${version}`, rest))).ended;
  }

  it('6.1: hands on no body in a transfer coding that it cannot undo', async () => {
    assert.match(await post('1.1', 'gzip, chunked'), /^HTTP\/1.1 501.*only Transfer-Encoding/s);
  });

  itUnless('versions')('6.1: takes no chunked body over HTTP/1.0', async () => {
    assert.match(await post('1.0', 'chunked'), /^HTTP\/1.1 400.*no Transfer-Encoding/s);
  });
});
