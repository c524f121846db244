import assert from 'node:assert/strict';
import { Readable } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';

import { createServer } from 'tidewire';

import { afterTest } from '../support/cleanup.js';
import { deferred, Inbox } from '../support/inbox.js';
import { recorder } from '../support/server.js';

function unbound(options) {
  const [app, errors] = [createServer(options), new Inbox()];
  afterTest(async () => {
    await app.close({ timeout: 0 });
    assert.deepEqual(errors.items, []);
  });
  return { app: app.on('error', errors.push), errors };
}

describe('inject', () => {
  it('serves a request through middleware and routes, with no port', async () => {
    const { app } = unbound();
    app.use((ctx, next) => (ctx.responseHeaders.set('set-cookie', ['a=1', 'b=2']), next()));
    app.get('/users/{id}', (ctx) => [
      ctx.params.id,
      ctx.query.get('q'),
      ctx.authority,
      ctx.secure,
      ctx.remoteAddress,
      ctx.headers.get('x-a'),
    ]);
    app.delete('/', () => {}).ws('/live', {});
    const response = await app.inject('https://app.example:8443/users/é a?q=1#top', {
      headers: { 'X-A': 'a' },
      remoteAddress: '192.0.2.1',
    });
    assert.deepEqual(await response.json(), ['é a', '1', 'app.example:8443', true, '192.0.2.1', 'a']);
    assert.deepEqual(response.headers.getSetCookie(), ['a=1', 'b=2']);
    assert.deepEqual(await (await app.inject('/users/1')).json(), [
      '1',
      null,
      'localhost',
      false,
      '127.0.0.1',
      null,
    ]);
    for (const [path, method, status, empty] of [
      ['/users/1', 'head', 200, true],
      ['/', 'DELETE', 204, true],
      ['/none', 'GET', 404, false],
      ['/a/../b', 'GET', 301, false],
      ['/live', 'GET', 426, false],
    ]) {
      const answer = await app.inject(path, { method });
      assert.deepEqual([answer.status, answer.body === null], [status, empty], path);
    }
    assert.deepEqual(app.addresses, []);
  });

  it('sends each kind of body, under the limit', async () => {
    const { app } = unbound({ limits: { maxBodySize: 1000 } });
    app.post('/', async (ctx) => [
      ctx.contentType?.type ?? null,
      ctx.header('content-length') ?? null,
      await ctx.text(),
    ]);
    const post = async (options) => (await app.inject('/', options)).json();
    assert.deepEqual(await post({ json: null }), ['application/json', '4', 'null']);
    assert.deepEqual(await post({ body: 'é', headers: { 'content-type': 'text/csv' } }), [
      'text/csv',
      '2',
      'é',
    ]);
    assert.deepEqual(await post({ body: Buffer.from('a') }), [null, '1', 'a']);
    assert.deepEqual(await post({ body: new URLSearchParams({ a: '1' }) }), [
      'application/x-www-form-urlencoded',
      '3',
      'a=1',
    ]);
    assert.deepEqual(await post({ body: Readable.from(['a', 'b']) }), [null, null, 'ab']);
    assert.deepEqual(await post({ method: 'POST' }), [null, null, '']);
    const form = new FormData();
    form.set('file', new Blob(['content']), 'a.txt');
    assert.match((await post({ body: form })).join(), /^multipart\/form-data,.*filename="a.txt".*content/s);
    for (const body of ['a'.repeat(1001), Readable.from(['a'.repeat(1001)])])
      assert.equal((await post({ body })).status, 413);
    const broken = new Readable({ read: () => broken.destroy(new Error('source')) });
    await assert.rejects(post({ body: broken }), /source/);
  });

  it('reads events as they come, until either side ends them', async () => {
    const { app } = unbound();
    const { handlers, opened, closed } = recorder();
    app.sse('/', handlers);
    const reader = (await app.inject('/')).body.pipeThrough(new TextDecoderStream()).getReader();
    (await opened.next()).send('hello');
    assert.match((await reader.read()).value, /data: ?hello\n\n/);
    await reader.cancel();
    assert.equal((await closed.next()).kind, 'client-close');
    const second = await app.inject('/');
    await app.close();
    assert.match(await second.text(), /1012/);
    await assert.rejects(app.inject('/'), { code: 'ERR_SERVER_CLOSED' });
  });

  it('takes a stream only as fast as it is read', async () => {
    const { app } = unbound();
    let made = 0;
    app.get('/', function* () {
      for (; made < 100; made++) yield Buffer.alloc(100_000);
    });
    app.get('/whole', () => 'a'.repeat(3_000_000));
    const response = await app.inject('/');
    await turn();
    assert.ok(made < 20, `${made} chunks were made`);
    assert.equal((await response.arrayBuffer()).byteLength, 10_000_000);
    assert.equal((await (await app.inject('/whole')).text()).length, 3_000_000);
  });

  it('shows a cut answer as a failure, and leaves at a signal', async () => {
    const { app, errors } = unbound();
    const arrived = deferred();
    app.get('/cut', async function* () {
      yield 'a';
      throw new Error('source');
    });
    app.get('/wait', (ctx) => (arrived.resolve(ctx), ctx.closed));
    await assert.rejects((await app.inject('/cut')).text(), { code: 'ERR_REQUEST_ABORTED' });
    assert.equal((await errors.next()).message, 'source');
    const client = new AbortController();
    const left = assert.rejects(app.inject('/wait', { signal: client.signal }), { name: 'AbortError' });
    const ctx = await arrived;
    client.abort();
    await Promise.all([left, ctx.closed]);
    assert.ok(ctx.signal.aborted);
    await assert.rejects(app.inject('/wait', { signal: client.signal }), { name: 'AbortError' });
  });

  it('names what is wrong with a call', async () => {
    const { app } = unbound();
    await assert.rejects(app.inject('users'), /path or an http/);
    for (const [options, message] of [
      [{ payload: 'a' }, /"payload"/],
      [{ method: 'a b' }, /method/],
      [{ remoteAddress: 'me' }, /remoteAddress/],
      [{ body: 'a', json: 1 }, /not both/],
      [{ body: {} }, /use json/],
      [{ headers: { a: 'b\r\nc' } }, /control character/],
    ])
      await assert.rejects(app.inject('/', options), message);
  });
});
