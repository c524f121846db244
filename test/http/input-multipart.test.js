import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';

import fc from 'fast-check';
import { readBody, readParts } from 'tidewire/http';

import { afterTest } from '../support/cleanup.js';
import { differs } from '../support/differences.js';
import { rawSocket, request } from '../support/http.js';
import { deferred } from '../support/inbox.js';
import { serve } from '../support/server.js';

const MiB = 1024 * 1024;
const TYPE = 'multipart/form-data; boundary=B';
const part = (parameters, content = '', more = '') =>
  `--B\r\nContent-Disposition: form-data; ${parameters}\r\n${more}\r\n${content}\r\n`;
const form = (...parts) => `${parts.join('')}--B--\r\n`;
const file = (name, content) => part(`name="f"; filename="${name}"`, content);
const mixed = (boundary, parts) =>
  part('name=m', `${parts}--${boundary}--`, `Content-Type: multipart/mixed; boundary=${boundary}\r\n`);
const requestHead = (framing) => `POST / HTTP/1.1\r\nHost: a\r\nContent-Type: ${TYPE}\r\n${framing}\r\n\r\n`;

async function list(ctx, options) {
  const parts = [];
  for await (const part of readParts(ctx, options))
    parts.push(
      part.kind === 'field'
        ? [part.name, part.value]
        : [part.name, part.filename, String(await part.bytes())],
    );
  return parts;
}

async function start(handler = (ctx) => list(ctx), limits = {}) {
  const server = await serve({ limits });
  server.app.post('/', handler);
  const post = async (body, type = TYPE, headers = {}) =>
    (await request(server.url, '/', { method: 'POST', body, headers: { 'content-type': type, ...headers } }))
      .json;
  const refuses = async (status, detail, ...args) => {
    const problem = await post(...args);
    assert.equal(problem.status, status, JSON.stringify(problem));
    assert.match(problem.detail, detail);
  };
  return { ...server, post, refuses };
}

function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'tidewire-'));
  afterTest(() => rmSync(folder, { recursive: true }));
  return folder;
}

describe('a multipart body', () => {
  it('becomes nested fields and Files, as often as it is read', async () => {
    const content = randomBytes(MiB);
    const { post } = await start(async (ctx) => {
      await readBody(ctx);
      const { user, docs } = await readBody(ctx);
      const same = content.equals(Buffer.from(await docs[0].arrayBuffer()));
      return [user, docs[0] instanceof File, docs[0].name, docs[0].type, same];
    });
    const data = new FormData();
    data.append('user[na"mé]', 'Zoë\r\n');
    data.append('docs[]', new File([content], '履歴書 à.pdf', { type: 'application/pdf' }));
    const encoded = new Response(data);
    const [type, bytes] = [encoded.headers.get('content-type'), Buffer.from(await encoded.arrayBuffer())];
    const expected = [{ 'na"mé': 'Zoë\r\n' }, true, '履歴書 à.pdf', 'application/pdf', true];
    assert.deepEqual(await post(bytes, type), expected);
    assert.deepEqual(await post(gzipSync(bytes), type, { 'content-encoding': 'gzip' }), expected);
  });

  it('gives the same parts in every spelling', async () => {
    const { post } = await start();
    const clean = form(part('name="a"', 'é'), file('à.txt', 'x'));
    const latin1 = (text) => Buffer.from(text, 'latin1');
    const expected = [
      ['a', 'é'],
      ['f', 'à.txt', 'x'],
    ];
    for (const args of [
      [clean, 'Multipart/Form-Data; Boundary="B"'],
      [`\uFEFF${clean.trimEnd()}`],
      [`preamble\r\n${clean.replaceAll('--B\r', '--B \t\r')}epilogue`],
      [clean.replaceAll('\r\n', '\n')],
      [clean.replaceAll('Content-Disposition: form-data; name', 'content-disposition:FORM-DATA;\r\n NAME')],
      [clean.replace('"à.txt"', 'à.txt;')],
      [clean.replace('"à.txt"', `"a.txt"; filename*=UTF-8'fr'%C3%A0.txt`)],
      [clean.replace('à.txt', '=?utf-8?B?w6AudHh0?=')],
      [clean.replace('à', 'a\u0300')],
      [latin1(clean), `${TYPE}; charset=iso-8859-1`],
      [
        latin1(
          form(
            part('name=a', 'é', 'Content-Type: text/plain; charset=latin1\r\n'),
            file('\xc3\xa0.txt', 'x'),
          ),
        ),
      ],
      [form(part('name=a', 'é'), file('', ''), file('à.txt', 'x'))],
      [gzipSync(clean), TYPE, { 'content-encoding': 'gzip' }],
    ])
      assert.deepEqual(await post(...args), expected);
    assert.deepEqual((await post(latin1(part('name=_charset_', 'latin1') + clean))).slice(1), expected);
    assert.deepEqual(await post(form()), []);
    assert.deepEqual(await post(part('name=e').slice(0, -2) + clean), [['e', ''], ...expected]);
    assert.deepEqual(await post(form(file('', 'x'), file('empty', ''))), [
      ['f', 'file', 'x'],
      ['f', 'empty', ''],
    ]);
  });

  it('is read the same wherever its chunks are cut', async () => {
    const { port } = await start(async (ctx) => `${JSON.stringify(await list(ctx))}<end>`);
    const content = fc
      .array(fc.constantFrom('\r', '\n', '-', '\r\n--', 'x', '\r\n-B'))
      .map((bits) => bits.join(''));
    const property = fc.asyncProperty(
      content,
      content,
      fc.integer({ min: 1, max: 9 }),
      async (a, b, size) => {
        const body = form(part('name=a', a), file('n', b));
        const socket = await rawSocket(port, requestHead('Transfer-Encoding: chunked'));
        for (const chunk of body.match(new RegExp(`.{1,${size}}`, 'gs'))) {
          socket.write(`${chunk.length}\r\n${chunk}\r\n`);
          await nextTurn();
        }
        socket.write('0\r\n\r\n');
        const answer = (await socket.until('<end>')).split('\r\n\r\n')[1];
        assert.equal(
          answer,
          `${JSON.stringify([
            ['a', a],
            ['f', 'n', b],
          ])}<end>`,
        );
      },
    );
    await fc.assert(property, { numRuns: 30 });
  });

  it('makes file names safe', async () => {
    const { post } = await start();
    const names = [
      ['../../up.txt', 'up.txt'],
      ['C:\\Users\\ada\\cv.doc', 'cv.doc'],
      ['folder\\', 'file'],
      ['..', 'file'],
      ['.profile', '_profile'],
      ['-rf', '_rf'],
      ['a%0D%0Ab\0\u202e:c. .', 'a__b___c'],
      ['say \\"hi\\"; 100%25', 'say _hi_; 100%25'],
      ['NUL.txt', '_NUL.txt'],
      [`${'é'.repeat(300)}.jpeg`, `${'é'.repeat(125)}.jpeg`],
    ];
    const parts = await post(form(...names.map(([sent]) => file(sent))));
    assert.deepEqual(
      parts.map(([, name]) => name),
      names.map(([, safe]) => safe),
    );
  });

  it('is refused by name when it is malformed or over a limit', async () => {
    const options = { maxFiles: 2, maxFileSize: 4, maxFieldSize: 3 };
    const { post, refuses } = await start((ctx) => list(ctx, options), {
      maxFormFields: 3,
      maxBodySize: 5000,
    });
    const [field, upload] = [part('name=a', '123'), file('n', '1234')];
    assert.equal((await post(form(field, upload, upload))).length, 3);
    for (const row of [
      [415, /send multipart\/form-data/, '{}', 'application/json'],
      [400, /names no boundary/, form(field), 'multipart/form-data'],
      [400, /limit of 256/, form(field), TYPE + 'B'.repeat(256)],
      [400, /lacks the boundary/, form(field), `${TYPE}2`],
      [400, /empty/, ''],
      [400, /ends before/, upload.trimEnd()],
      [400, /ends before/, `${field}--B`],
      [400, /text follows a boundary/, form(field, '--Bx\r\n')],
      [400, /text follows a boundary/, form(file('n', '1\r\n--B--2'), field)],
      [400, /text follows a boundary/, `${field}--B-- x`],
      [400, /names no boundary/, form(part('name=a', '', 'Content-Type: multipart/mixed\r\n'))],
      [400, /nested twice/, form(mixed('C', mixed('D', '').replace('--B', '--C')))],
      [413, /maxFormFields of 3/, form(mixed('C', field.replace('--B', '--C').repeat(4)))],
      [400, /no Content-Disposition/, form('--B\r\n\r\nx\r\n')],
      [400, /"odd" is not a header/, form(part('name=a', '', 'odd\r\n'))],
      [400, /repeats "name"/, form(part('name=a; name=b'))],
      [400, /repeats "content-disposition"/, form(part('name=a', '', 'Content-Disposition: b\r\n'))],
      [400, /cannot be read/, form(part('name="a'))],
      [400, /filename\* must/, form(part('name=a; filename*=b'))],
      [400, /field "a" is not valid utf-8/, Buffer.from(form(part('name=a', 'é')), 'latin1')],
      [415, /"base64"/, form(part('name=a', 'eA', 'Content-Transfer-Encoding: base64\r\n'))],
      [413, /maxFormFields of 3/, form(field, field, field, field)],
      [413, /header lines than the limit of 32/, form(part('name=a', '', 'x:\r\n'.repeat(32)))],
      [400, /line ends/, form(field.replace('123\r', '123'), field)],
      [413, /parameters than the limit of 32/, form(part(`name=a${';'.repeat(32)}`))],
      [400, /line ends/, form(field.replace('B\r', 'B'))],
      [413, /maxFiles of 2/, form(upload, upload, upload)],
      [413, /"n" is over maxFileSize of 4/, form(file('n', '12345'))],
      [413, /"a" is over maxFieldSize of 3/, form(part('name=a', '1234'))],
      [
        413,
        /after inflation/,
        gzipSync(form(field) + ' '.repeat(5000)),
        TYPE,
        { 'content-encoding': 'gzip' },
      ],
    ])
      await refuses(...row);
  });

  it("holds a part's headers to maxHeaderSize", async () => {
    const limits = differs('options') ? {} : { maxHeaderSize: 1000 };
    const { maxHeaderSize = 32 * 1024 } = limits;
    const { refuses } = await start(undefined, limits);
    await refuses(
      413,
      new RegExp(`maxHeaderSize of ${maxHeaderSize}`),
      form(file('n'.repeat(maxHeaderSize))),
    );
  });

  it('goes on when the stream that a file was piped to fails', async () => {
    const { post } = await start(async (ctx) => {
      const names = [];
      for await (const { stream, filename } of readParts(ctx)) {
        names.push(filename);
        const target = new Writable({
          write: (_chunk, _encoding, done) => setImmediate(done, new Error('full')),
        });
        const failed = once(stream.pipe(target), 'error');
        if (filename !== 'unawaited') await failed;
        if (filename === 'last') break;
      }
      return names;
    });
    const names = ['awaited', 'unawaited', 'last'];
    const body = form(...names.map((name) => file(name, 'x'.repeat(MiB))));
    assert.deepEqual(await post(body, TYPE, { connection: 'keep-alive' }), names);
  });

  it('skips what is not read, waits for a reader that has begun, and tells one that is late', async () => {
    const { post } = await start(async (ctx) => {
      const kept = {};
      for await (const part of readParts(ctx)) {
        if (part.filename === 'half') for await (const piece of part.stream) if (piece.length > 0) break;
        kept[part.filename] = part.filename === 'begun' ? buffer(part.stream) : part;
        if (part.filename === 'last') break;
      }
      const late = [kept.unread.bytes(), buffer(kept.unread.stream), kept.half.bytes(), kept.last.bytes()];
      return [
        ...(await Promise.all(late.map((read) => read.catch(({ code }) => code)))),
        (await kept.begun).length,
      ];
    });
    const body = form(...['unread', 'half', 'begun', 'last'].map((name) => file(name, 'x'.repeat(MiB))));
    assert.deepEqual(await post(body, TYPE, { connection: 'keep-alive' }), [
      ...Array(4).fill('ERR_BODY_ALREADY_READ'),
      MiB,
    ]);
  });

  it('fails the loop even if the failure of a file was caught', async () => {
    const { refuses } = await start(async (ctx) => {
      for await (const part of readParts(ctx, { maxFileSize: 1 })) await part.bytes().catch(() => {});
    });
    await refuses(413, /maxFileSize/, form(file('n', 'xx')));
  });

  it('holds the client back while a file is not read', async () => {
    const [entered, go] = [deferred(), deferred()];
    const { port, url, app } = await start(async (ctx) => {
      ctx.maxBodySize = 100 * MiB;
      let size = 0;
      for await (const { stream } of readParts(ctx)) {
        await once(stream, 'readable');
        entered.resolve();
        await go;
        for await (const piece of stream) size += piece.length;
      }
      return `<${size}>`;
    });
    app.get('/turn', () => 'done');
    const [before, after] = form(file('n', '|')).split('|');
    const socket = await rawSocket(
      port,
      requestHead(`Content-Length: ${before.length + 64 * MiB + after.length}`) + before,
    );
    socket.write(Buffer.alloc(64 * MiB));
    socket.write(after);
    await entered;
    // A server that read on regardless would take the rest during these.
    for (let i = 0; i < 50; i++) await request(url, '/turn');
    assert.ok(socket.writableLength > 0);
    go.resolve();
    await socket.until(`<${64 * MiB}>`);
  });

  it('saves a file, never over another, and leaves none of a broken upload', async () => {
    const folder = scratch();
    const [entered, failed] = [deferred(), deferred()];
    const { post, refuses, port } = await start(async (ctx) => {
      for await (const part of readParts(ctx, { maxFileSize: 5 })) {
        if (part.filename === 'cut') entered.resolve();
        try {
          return await part.save(join(folder, part.filename));
        } catch (error) {
          if (error.code === 'EEXIST') return [error.code];
          if (part.filename === 'cut') failed.resolve(error.code);
          throw error;
        }
      }
    });
    assert.equal(await post(form(file('../a', 'first'))), 5);
    assert.deepEqual(await post(form(file('a', 'other'))), ['EEXIST']);
    await refuses(413, /maxFileSize/, form(file('large', '123456')));
    const socket = await rawSocket(port, requestHead('Content-Length: 999') + file('cut', 'abc'));
    await entered;
    socket.destroy();
    assert.equal(await failed, 'ERR_REQUEST_ABORTED');
    assert.deepEqual([readdirSync(folder), readFileSync(join(folder, 'a'), 'utf8')], [['a'], 'first']);
  });
});
