import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { text } from 'node:stream/consumers';
import zlib from 'node:zlib';

import { compress } from 'tidewire/middleware';

import { ndjson, sse } from '../support/clients.js';
import { open, request } from '../support/http.js';
import { serve } from '../support/server.js';

const BODY = 'tidewire '.repeat(500);
const DECODERS = {
  br: zlib.createBrotliDecompress,
  gzip: zlib.createGunzip,
  deflate: zlib.createInflate,
  ...(zlib.createZstdDecompress && { zstd: zlib.createZstdDecompress }),
};

async function start(handler = () => BODY, options) {
  const { app, url } = await serve();
  app.use(compress(options)).get('/', handler);
  const ask = (accepted, method) =>
    request(url, '/', { method, headers: accepted === undefined ? {} : { 'accept-encoding': accepted } });
  return { app, url, ask };
}

describe('compress', () => {
  for (const [coding, createDecoder] of Object.entries(DECODERS)) {
    it(`compresses a body with ${coding}, and gives HEAD the same headers`, async () => {
      for (const body of [BODY, randomBytes(600_000).toString('hex')]) {
        const { ask } = await start(
          (ctx) =>
            ctx.responseHeaders.merge({ etag: '"1"', vary: 'Cookie', 'accept-ranges': 'bytes' }) && body,
        );
        const [{ headers, bytes }, head] = [await ask(coding), await ask(coding, 'HEAD')];
        assert.equal(await text(createDecoder().end(bytes)), body);
        assert.deepEqual(
          [
            headers['content-encoding'],
            headers['content-length'],
            headers.vary,
            headers.etag,
            headers['accept-ranges'],
          ],
          [coding, String(bytes.length), 'Cookie, Accept-Encoding', 'W/"1"', undefined],
        );
        assert.deepEqual([{ ...head.headers, date: '' }, head.text], [{ ...headers, date: '' }, '']);
      }
    });

    it(`holds no piece of a stream back with ${coding}`, async () => {
      const source = new PassThrough({ encoding: 'utf8' });
      const { url } = await start(() => source);
      source.write('first');
      const decoded = (await open(url, '/', { headers: { 'accept-encoding': coding } })).pipe(
        createDecoder(),
      );
      const pieces = decoded[Symbol.asyncIterator]();
      assert.equal(String((await pieces.next()).value), 'first');
      const large = randomBytes(100_000).toString('hex');
      source.write(large);
      let received = '';
      while (received.length < large.length) received += (await pieces.next()).value;
      source.end();
      assert.deepEqual([received, (await pieces.next()).done], [large, true]);
    });
  }

  it("follows the client's q-values, and its own order on a tie", async () => {
    const { ask } = await start(undefined, { encodings: ['br', 'gzip', 'deflate'] });
    for (const [accepted, coding] of [
      ['deflate, gzip, br', 'br'],
      ['br;q=0.5, gzip', 'gzip'],
      ['GZIP; Q=0.2, Deflate;q=0.1', 'gzip'],
      ['*', 'br'],
      ['*, br;q=0', 'gzip'],
      ['gzip;q=0.5, identity'],
      ['gzip;q=0'],
      ['compress'],
      ['*;q=0'],
      [''],
      [],
    ]) {
      const { headers } = await ask(accepted);
      assert.deepEqual([headers['content-encoding'], headers.vary], [coding, 'Accept-Encoding'], accepted);
    }
    assert.equal(
      (await (await start()).ask('gzip, br, zstd')).headers['content-encoding'],
      DECODERS.zstd ? 'zstd' : 'br',
    );
  });

  it('starts at the threshold, also for a stream of known length', async () => {
    const stream = (ctx) => ctx.responseHeaders.set('content-length', String(BODY.length)) && [BODY].values();
    for (const handler of [undefined, stream]) {
      for (const [threshold, coding] of [[BODY.length, 'gzip'], [BODY.length + 1]]) {
        assert.equal(
          (await (await start(handler, { threshold })).ask('gzip')).headers['content-encoding'],
          coding,
        );
      }
    }
  });

  for (const [name, headers, status = 200] of [
    ['no-transform', { 'cache-control': 'public, No-Transform' }],
    ['a range', { 'content-range': 'bytes 0-4499/9000' }, 206],
    ['an encoded body', { 'content-encoding': 'x-own' }],
    ['an image', { 'content-type': 'image/png' }],
    ['an event stream', { 'content-type': 'Text/Event-Stream' }],
  ]) {
    it(`leaves ${name} alone`, async () => {
      const { ask } = await start(
        (ctx) => ctx.responseHeaders.merge(headers) && (ctx.status = status) && BODY,
      );
      const answer = await ask('gzip');
      assert.deepEqual(
        [answer.text, answer.headers['content-encoding']],
        [BODY, headers['content-encoding']],
      );
    });
  }

  it('varies a 304, asks its filter, and names a wrong option', async () => {
    assert.equal(
      (await (await start((ctx) => void (ctx.status = 304))).ask('gzip')).headers.vary,
      'Accept-Encoding',
    );
    assert.equal(
      (await (await start(undefined, { filter: (type) => type !== 'text/plain' })).ask('gzip')).text,
      BODY,
    );
    assert.throws(() => compress({ encodings: ['lzma'] }), { code: 'ERR_INVALID_OPTION', message: /lzma/ });
  });

  it('never holds an event back', async () => {
    const { app, url } = await start(undefined, { threshold: 0 });
    const greet = { open: (conn) => conn.send('now') };
    app.sse('/sse', greet).ndjson('/ndjson', greet);
    const headers = { 'accept-encoding': 'gzip' };
    for (const client of [await sse(url, '/sse', { headers }), await ndjson(url, '/ndjson', { headers })])
      assert.equal(await client.messages.next(), 'now');
  });

  it('frees the source when the client leaves', async () => {
    const source = new PassThrough({ encoding: 'utf8' });
    const { url } = await start(() => source);
    source.write('first');
    (await open(url, '/', { headers: { 'accept-encoding': 'gzip' } })).destroy();
    await once(source, 'close');
    assert.equal(source.destroyed, true);
  });
});
