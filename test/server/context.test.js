import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { PassThrough, Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { HttpContext } from 'tidewire';
import { EventEmitter, StringBuffer, toMsgpack } from 'tidewire/types';

import { differs, itUnless } from '../support/differences.js';
import { open, rawSocket, request } from '../support/http.js';
import { deferred, Inbox } from '../support/inbox.js';
import { serve } from '../support/server.js';
import { certificate } from '../support/system.js';

const MiB = 1024 * 1024;

for (const http2 of differs('versions') ? [false] : [false, true]) {
  describe(`HttpContext over HTTP/${http2 ? 2 : 1.1}`, () => {
    async function start(test, handler, options) {
      const pem = http2 ? certificate(test) : undefined;
      const server = await serve(options, pem);
      server.app.fallback(handler);
      const client =
        (send) =>
        (path = '/', more = {}) =>
          send(server.url, path, { http2, ca: pem?.cert, ...more });
      const ask = client(request);
      const post = (body, type, headers) =>
        ask('/', { method: 'POST', body, headers: { ...(type && { 'content-type': type }), ...headers } });
      return { ...server, ask, post, begin: client(open) };
    }

    it('describes the request', async function () {
      const { ask, port } = await start(this, (ctx) => {
        assert.ok(ctx instanceof HttpContext && ctx instanceof EventEmitter);
        const names = 'method url path host authority secure httpVersion remoteAddress userAgent query done';
        const more = {
          tag: ctx.headers.get('X-Tag'),
          same: ctx.header('X-TAG'),
          none: ctx.header('constructor') ?? null,
        };
        return { ...Object.fromEntries(names.split(' ').map((name) => [name, ctx[name]])), ...more };
      });
      const url = '/caf%C3%A9?a=1&a=2+3&__proto__=p&??';
      assert.deepEqual((await ask(url, { headers: { 'user-agent': 'test', 'x-tag': 't' } })).json, {
        ...{
          method: 'GET',
          url,
          path: '/café',
          host: '127.0.0.1',
          authority: `127.0.0.1:${port}`,
          secure: http2,
        },
        ...{ httpVersion: http2 ? '2.0' : '1.1', remoteAddress: '127.0.0.1', userAgent: 'test', done: false },
        ...{ query: { a: ['1', '2 3'], ['__proto__']: ['p'], '??': [''] }, tag: 't', same: 't', none: null },
      });
    });

    it('answers with what the handler returns', async function () {
      const [json, text, bytes] = [
        'application/json; charset=utf-8',
        'text/plain; charset=utf-8',
        'application/octet-stream',
      ];
      const cases = [
        [{ a: 'é' }, 200, json, '{"a":"é"}'],
        [null, 200, json, 'null'],
        [[0], 200, json, '[0]'],
        ['é', 200, text, 'é'],
        ['', 200, text, ''],
        [new StringBuffer('s'), 200, text, 's'],
        [Uint8Array.of(97), 200, bytes, 'a'],
        ['x'.repeat(MiB), 200, text, 'x'.repeat(MiB)],
        [undefined, 204, undefined, ''],
      ];
      const { ask } = await start(this, (ctx) => cases[ctx.path.slice(1)][0]);
      for (const [index, [, status, type, body]] of cases.entries()) {
        for (const method of ['GET', 'HEAD']) {
          const answer = await ask(`/${index}`, { method });
          const length = status === 204 ? undefined : String(Buffer.byteLength(body));
          assert.deepEqual(
            [answer.status, answer.headers['content-type'], answer.headers['content-length']],
            [status, type, length],
          );
          assert.equal(answer.text, method === 'GET' ? body : '');
        }
      }
    });

    it('writes once, with its status and headers, from a copy of the buffer', async function () {
      const checked = deferred();
      const { ask } = await start(this, (ctx) => {
        assert.throws(() => (ctx.status = 99), { code: 'ERR_INVALID_STATUS_CODE' });
        assert.throws(() => ctx.responseHeaders.set('x', 'a\r\nset-cookie: b'), {
          code: 'ERR_INVALID_HEADER',
        });
        ctx.status = 201;
        ctx.responseHeaders.merge({
          'Set-Cookie': ['a=1', 'b=2'],
          'Content-Type': 'text/x',
          'Content-Length': '1',
          'x-name': 'é',
        });
        const body = Buffer.alloc(8 * MiB, 1);
        assert.equal(ctx.send(body), true);
        body.fill(2);
        assert.equal(ctx.done, true);
        assert.throws(() => ctx.send('again'), { code: 'ERR_RESPONSE_ALREADY_WRITTEN' });
        ctx.flush();
        checked.resolve();
      });
      const { status, headers, bytes } = await ask();
      await checked;
      assert.deepEqual(
        [status, headers['set-cookie'], headers['content-type'], headers['x-name']],
        [201, ['a=1', 'b=2'], 'text/x', 'é'],
      );
      assert.ok(bytes.equals(Buffer.alloc(8 * MiB, 1)));
    });

    it('closes once after an answer, and runs every cleanup even if one throws', async function () {
      const log = new Inbox();
      const { ask, errors } = await start(this, async (ctx) => {
        ctx.on('abort', () => log.push('abort'));
        ctx.onCleanup(() => assert.fail('cleanup'));
        ctx.onCleanup(() => log.push('cleanup'));
        ctx.flush();
        log.push(ctx.done);
        await ctx.closed;
        ctx.onCleanup(() => log.push(ctx.signal.aborted));
      });
      assert.equal((await ask()).status, 204);
      assert.deepEqual(
        [await log.take(3), (await errors.next()).message],
        [[true, 'cleanup', false], 'cleanup'],
      );
    });

    it('streams Node streams, web streams and generators', async function () {
      const sources = {
        '/node': () => Readable.from(['a', 'b']),
        '/web': () => new Response('ab').body,
        '/sync': () => ['a', '', 'b'].values(),
        '/reused': async function* () {
          const chunk = Buffer.from('a');
          yield chunk;
          yield chunk.fill('b');
        },
      };
      const { ask } = await start(this, (ctx) =>
        ctx.query.has('own') ? void ctx.stream(sources[ctx.path]()) : sources[ctx.path](),
      );
      for (const path of Object.keys(sources)) {
        assert.deepEqual(
          [
            (await ask(path)).text,
            (await ask(`${path}?own`)).text,
            (await ask(path, { method: 'HEAD' })).text,
          ],
          ['ab', 'ab', ''],
        );
      }
    });

    it('reads a source only as fast as the client, and gives up on one that has stopped', async function () {
      const stopped = deferred();
      const { begin } = await start(
        this,
        async function* (ctx) {
          let count = 0;
          try {
            for (; count < 1000; count++) yield Buffer.alloc(MiB);
          } finally {
            stopped.resolve([count, ctx.signal.reason]);
          }
        },
        { limits: { writeTimeout: 100 } },
      );
      await begin();
      const [count, reason] = await stopped;
      assert.ok(count < 50, `${count} MiB were read`);
      assert.match(reason.message, /writeTimeout of 100 ms/);
    });

    it('aborts when the client leaves: the signal, done, the source and a late write', async function () {
      const [source, outcome] = [new PassThrough(), deferred()];
      const { begin } = await start(this, async (ctx) => {
        const aborted = once(ctx, 'abort');
        await ctx.stream(source.on('error', () => {}));
        outcome.resolve([
          (await aborted)[0].code,
          ctx.signal.aborted,
          ctx.done,
          source.destroyed,
          ctx.send('late'),
        ]);
        ctx.signal.throwIfAborted();
      });
      source.write('first');
      (await begin()).destroy();
      assert.deepEqual(await outcome, ['ERR_REQUEST_ABORTED', true, true, true, false]);
    });

    it('answers 500 for a source that fails at once, and cuts the body of one that fails later', async function () {
      const { ask, errors } = await start(this, (ctx) => {
        if (ctx.path === '/early') return createReadStream(new URL('missing', import.meta.url));
        if (ctx.path === '/short') ctx.responseHeaders.set('content-length', '10');
        return (async function* () {
          yield 'part';
          if (ctx.path === '/late') assert.fail('late');
        })();
      });
      assert.deepEqual([(await ask('/early')).status, (await errors.next()).code], [500, 'ENOENT']);
      await assert.rejects(ask('/late'));
      assert.equal((await errors.next()).message, 'late');
      await assert.rejects(ask('/short'));
      assert.match((await errors.next()).message, /Content-Length of 10/);
    });

    it('answers with a Response or a Blob, and with a header that repeats', async function () {
      const { ask } = await start(this, (ctx) => {
        ctx.responseHeaders.set('content-language', ['en', 'de']);
        return ctx.path === '/'
          ? new Response('no', { status: 401, headers: { 'x-a': '1' } })
          : new Blob(['b'], { type: 'text/x' });
      });
      const [{ status, text, headers }, blob] = [await ask(), await ask('/blob')];
      assert.deepEqual(
        [status, text, headers['x-a'], headers['content-language']],
        [401, 'no', '1', 'en, de'],
      );
      assert.deepEqual([blob.text, blob.headers['content-type']], ['b', 'text/x']);
    });

    it('can answer first and read the body after, or is told that it is gone', async function () {
      const bodies = new Inbox();
      const { post, errors } = await start(this, async (ctx) => {
        ctx.send('ok');
        if (ctx.header('x-late')) await ctx.closed.then(nextTurn);
        bodies.push(await ctx.text());
      });
      await post('hook');
      assert.equal(await bodies.next(), 'hook');
      await post('hook', undefined, { 'x-late': '1' });
      assert.equal((await errors.next()).code, 'ERR_BODY_ALREADY_READ');
    });

    it('leaves a stream that is piped to the raw response alone', async function () {
      const { ask } = await start(this, (ctx) => void Readable.from(['piped']).pipe(ctx.raw.response));
      assert.equal((await ask()).text, 'piped');
    });

    it('leaves an answer on the raw response alone', async function () {
      const { ask } = await start(this, ({ raw: { response } }) => {
        response.writeHead(202);
        nextTurn().then(() => response.end('raw'));
      });
      assert.equal((await ask()).text, 'raw');
    });

    it('reads the body as a stream, bytes, text, JSON or MessagePack', async function () {
      const readers = {
        stream: (ctx) => ctx.body,
        all: async (ctx) => [(await ctx.bytes()).length, await ctx.text(), await ctx.json()],
        msgpack: (ctx) => ctx.msgpack(),
        late: (ctx) =>
          buffer(ctx.body)
            .then(() => ctx.text())
            .catch(({ code }) => code),
      };
      const { post } = await start(this, (ctx) => readers[ctx.header('x-as')](ctx));
      const as = (reader, body) => post(body, undefined, { 'x-as': reader });
      assert.equal((await as('stream', 'x'.repeat(MiB))).text.length, MiB);
      assert.deepEqual((await as('all', '"é"')).json, [4, '"é"', 'é']);
      assert.deepEqual((await as('msgpack', toMsgpack({ a: [1] }))).json, { a: [1] });
      assert.match((await as('msgpack', Buffer.from([0x92]))).json.detail, /Invalid MessagePack/);
      assert.equal((await as('late', 'x')).text, 'ERR_BODY_ALREADY_READ');
    });

    it('gives the same JSON for every spelling of a body, or names what is wrong', async function () {
      const { post } = await start(this, (ctx) => ctx.json());
      const text = '{"a":\r\n"é€"}';
      for (const [body, type] of [
        [text, undefined],
        [`\uFEFF${text}`, 'APPLICATION/JSON; Charset="UTF-8"'],
        [Buffer.from(`\uFEFF${text}`, 'utf16le'), 'application/json; charset=utf-8'],
        [Buffer.from(`\uFEFF${text}`, 'utf16le').swap16(), 'application/json'],
        [Buffer.from(text, 'utf16le'), 'application/json;charset=utf-16le'],
        [Buffer.from(text.replace('€', '\x80'), 'latin1'), 'application/json; charset=windows-1252'],
      ]) {
        assert.deepEqual((await post(body, type)).json, { a: 'é€' });
      }
      for (const [args, status, detail] of [
        [[''], 400, /empty/],
        [['{'], 400, /Invalid JSON/],
        [[Buffer.from('"é"', 'latin1')], 400, /not valid utf-8; name its charset/],
        [['1', 'text/plain; charset=klingon'], 415, /klingon/],
        [[Buffer.from('fffe000031000000', 'hex')], 415, /utf-32le/],
        [['1', undefined, { 'content-encoding': 'compress' }], 415, /"compress"/],
        [['plain', undefined, { 'content-encoding': 'gzip' }], 400, /not valid gzip/],
      ]) {
        const { json } = await post(...args);
        assert.equal(json.status, status);
        assert.match(json.detail, detail);
      }
    });

    it('refuses a body over the limit with 413, naming size and limit', async function () {
      const { post } = await start(
        this,
        async (ctx) => {
          if (ctx.header('x-raise')) ctx.maxBodySize = 2000;
          return (await ctx.bytes()).length;
        },
        { limits: { maxBodySize: 1000 } },
      );
      assert.equal((await post('x'.repeat(1000))).json, 1000);
      assert.equal((await post('x'.repeat(1001), undefined, { 'x-raise': '1' })).json, 1001);
      const declared = await post('x'.repeat(1001), undefined, { 'content-length': 1001 });
      assert.deepEqual(
        [declared.status, declared.json.detail],
        [413, 'The body has 1001 bytes, over maxBodySize of 1000'],
      );
      const undeclared = await post(
        'x'.repeat(4 * MiB),
        undefined,
        http2 ? {} : { 'transfer-encoding': 'chunked', connection: 'keep-alive' },
      );
      assert.match(undeclared.json.detail, /at least \d+ bytes, over maxBodySize of 1000/);
    });
  });
}

describe('HttpContext on a bare socket', () => {
  const upload = 'POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 10\r\n\r\npart';

  it('never takes a broken upload for a whole one', async () => {
    const { app, port } = await serve();
    const [entered, outcome] = [deferred(), deferred()];
    app.post(
      '/',
      (ctx) => entered.resolve() ?? ctx.text().then(outcome.resolve, ({ code }) => outcome.resolve(code)),
    );
    const socket = await rawSocket(port, upload);
    await entered;
    socket.destroy();
    assert.equal(await outcome, 'ERR_REQUEST_ABORTED');
  });

  it('asks for a body only if it wants it, and lets a client that will close read its 413', async () => {
    const { app, port } = await serve({ limits: { maxBodySize: 10 } });
    app.post('/', (ctx) => ctx.text());
    const post = (length, header) =>
      rawSocket(port, `POST / HTTP/1.1\r\nHost: a\r\nContent-Length: ${length}\r\n${header}\r\n\r\n`);
    const refused = await (await post(11, 'Expect: 100-continue')).until('}');
    assert.match(refused, differs('expect') ? /^HTTP\/1.1 100.*HTTP\/1.1 413/s : /^HTTP\/1.1 413/);
    const invited = await post(2, 'Expect: 100-continue');
    await invited.until('100 Continue');
    invited.write('hi');
    assert.match(await invited.until(/hi$/), /200 OK/);

    const eager = (await post(20_000_000, 'Connection: close')).pause();
    assert.ifError(await new Promise((resolve) => eager.write(Buffer.alloc(20_000_000), resolve)));
    assert.match(await eager.resume().ended, /^HTTP\/1.1 413/);
  });

  it('writes no refusal into a stream', async () => {
    const { app, port } = await serve();
    app.sse('/', {});
    const socket = await rawSocket(port, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n');
    await socket.until('\r\n\r\n');
    socket.end('garbage\r\n\r\n');
    assert.doesNotMatch(await socket.ended, /Bad Request/);
  });

  it('answers 408 for a body that stalls', async () => {
    const { app, port } = await serve({ limits: { bodyTimeout: 30 } });
    app.post('/', (ctx) => ctx.text());
    assert.match(await (await rawSocket(port, upload)).ended, /^HTTP\/1.1 408.*bodyTimeout of 30 ms/s);
  });

  itUnless('pipelining')(
    'keeps pipelined answers in order, and sends them before refusing garbage',
    async () => {
      const { app, port } = await serve();
      app.get('/{n}', ({ params: { n } }) => (n === '2' ? nextTurn(`<${n}>`) : `<${n}>`));
      const get = (n) => `GET /${n} HTTP/1.1\r\nHost: a\r\n\r\n`;
      assert.match(await (await rawSocket(port, [1, 2, 3].map(get).join(''))).until('<3>'), /<1>.*<2>.*<3>/s);
      assert.match(await (await rawSocket(port, `${get(1)}garbage\r\n\r\n`)).ended, /<1>HTTP\/1.1 400/);
      assert.match(await (await rawSocket(port)).end(get(1)).ended, /<1>$/);
    },
  );

  it('keeps a header beyond ASCII intact beside a text body', async () => {
    const { app, url } = await serve();
    app.get(
      '/',
      (ctx) => ctx.responseHeaders.set('x-name', 'é') && (ctx.query.has('stream') ? ['ü'].values() : 'ü'),
    );
    for (const path of ['/', '/?stream']) {
      const { headers, text } = await request(url, path);
      assert.deepEqual([headers['x-name'], text], ['é', 'ü']);
    }
  });
});
