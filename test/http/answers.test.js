import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { gunzipSync } from 'node:zlib';

import { Eta } from 'eta';
import fc from 'fast-check';
import { unpack } from 'msgpackr';
import {
  accepts,
  html,
  json,
  markup,
  negotiate,
  notModified,
  pathTo,
  redirect,
  render,
  text,
  unsafeMarkup,
} from 'tidewire/http';
import { compress, encoders, etag, views } from 'tidewire/middleware';

import { websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { serve } from '../support/server.js';
import { tempFolder } from '../support/system.js';

const brief = ({ status, headers, text }) => [status, headers['content-type'], text];

describe('answers', () => {
  it('are typed as text, HTML or JSON', async () => {
    const { app, url, errors } = await serve();
    app.get('/text', (ctx) => text(ctx, 'grüß', 201));
    app.get('/html/{name}', (ctx) => html(ctx, markup`<p>${ctx.params.name}</p>`));
    app.get('/json', (ctx) => json(ctx, 'a"b', 202));
    app.get('/nested', () => ({ row: markup`<br>` }));
    app.get('/wrong/{kind}', (ctx) => ({ text, html, json })[ctx.params.kind](ctx, undefined));
    assert.deepEqual(brief(await request(url, '/text')), [201, 'text/plain; charset=utf-8', 'grüß']);
    assert.deepEqual(brief(await request(url, '/html/%3Cb%3E')), [
      200,
      'text/html; charset=utf-8',
      '<p>&lt;b&gt;</p>',
    ]);
    assert.deepEqual(brief(await request(url, '/json')), [202, 'application/json; charset=utf-8', '"a\\"b"']);
    assert.deepEqual((await request(url, '/nested')).json, { row: '<br>' });
    for (const kind of ['text', 'html', 'json']) {
      assert.equal((await request(url, `/wrong/${kind}`)).status, 500);
      assert.match((await errors.next()).message, new RegExp(`^${kind} takes .*, not undefined`));
    }
  });
});

describe('markup', () => {
  it('escapes text once, joins lists and drops blanks', () => {
    const items = ['a&b', '<i>'].map((name) => markup`<li title='${`'"`}'>${name}</li>`);
    assert.equal(
      String(
        markup`${items}${null}${undefined}${false}${0}${true}${unsafeMarkup('<hr>')}${new URL('a:b?c&d')}`,
      ),
      `<li title='&#39;&quot;'>a&amp;b</li><li title='&#39;&quot;'>&lt;i&gt;</li>0true<hr>a:b?c&amp;d`,
    );
  });

  it('lets no text out of its element or attribute', () => {
    const nasty = fc.string({ unit: fc.constantFrom(...`<>"'&a= /\uFDD0`) });
    fc.assert(
      fc.property(nasty, (value) =>
        assert.match(String(markup`<a title="${value}">${value}</a>`), /^<a title="[^<>"']*">[^<>"']*<\/a>$/),
      ),
    );
  });

  it('refuses text where escaping does not help', () => {
    const v = 'x onload=alert(1)';
    for (const build of [
      () => markup`<a href=${v}>`,
      () => markup`<a title="a>b" ${v}>`,
      () => markup`<${v}>`,
      () => markup`<a onClick="go('${v}')">`,
      () => markup`<iframe srcdoc="${v}">`,
      () => markup`<SCRIPT type="module">if (a<b) go(${[v]})</SCRIPT>`,
      () => markup`<style>a { color: ${v} }</style>`,
    ])
      assert.throws(build, /cannot make text safe/, String(build));
    assert.throws(() => markup(`<p>${v}</p>`), /template tag/);
    assert.equal(
      String(
        markup`<script nonce="${'n'}">a<b; go(${1})</script>it's ${'<'}<input ${markup`checked`} ${''} value = "${'"'}">`,
      ),
      `<script nonce="n">a<b; go(1)</script>it's &lt;<input checked  value = "&quot;">`,
    );
  });
});

describe('redirect', () => {
  async function redirecting(options) {
    const { app, url, errors } = await serve();
    app.handle('/go', (ctx) => redirect(ctx, ctx.query.get('to'), options));
    const go = async (to, method) => {
      const { status, headers } = await request(url, `/go?to=${encodeURIComponent(to)}`, {
        method,
        headers: { host: 'app.example' },
      });
      return [status, headers.location];
    };
    return { go, errors };
  }

  it('encodes its target, and picks the status by the method', async () => {
    const { go } = await redirecting();
    assert.deepEqual(await go('/a b/é?x=%41%#top'), [302, '/a%20b/%C3%A9?x=%41%25#top']);
    assert.deepEqual(await go('/a\r\nset-cookie: a=1', 'POST'), [303, '/a%0D%0Aset-cookie:%20a=1']);
    assert.deepEqual(await go('HTTPS://App.Example:443/a'), [302, 'https://app.example/a']);
    assert.deepEqual(await go(''), [302, '.']);
  });

  it('never leads to another site unasked', async () => {
    const { go } = await redirecting();
    for (const to of [
      '//other.example',
      '///other.example',
      'http:other.example',
      'https://app.example@other.example',
      'http://app.example:81',
      'javascript:alert(1)',
      'http://',
    ])
      assert.deepEqual(await go(to), [400, undefined], to);
    const pieces = fc.constantFrom(
      '/',
      '\\',
      '\t',
      '\n',
      ' ',
      '@',
      '.',
      ':',
      'http:',
      'https:',
      'other.example',
      'app.example',
      '#',
      '%2f',
    );
    await fc.assert(
      fc.asyncProperty(fc.array(pieces, { maxLength: 6 }), async (parts) => {
        const [status, location] = await go(parts.join(''));
        if (status !== 400) assert.equal(new URL(location, 'https://app.example/go').host, 'app.example');
      }),
    );
  });

  it('leads to the sites that it is given', async () => {
    const listed = await redirecting({ external: ['https://id.example', 'myapp:'], status: 308 });
    assert.deepEqual(await listed.go('https://id.example/in'), [308, 'https://id.example/in']);
    assert.deepEqual(await listed.go('myapp://done'), [308, 'myapp://done']);
    assert.equal((await listed.go('http://id.example/in'))[0], 400);
    assert.equal((await listed.go('https://id.example.other.example'))[0], 400);
    const open = await redirecting({ external: true });
    assert.deepEqual(await open.go('https://bücher.example'), [302, 'https://xn--bcher-kva.example/']);
    assert.equal((await open.go('javascript:alert(1)'))[0], 400);
  });

  it('names a wrong option', async () => {
    for (const [options, message] of [
      [301, /takes an object/],
      [{ status: 200 }, /status/],
      [{ external: ['id.example'] }, /external/],
    ]) {
      const { go, errors } = await redirecting(options);
      assert.equal((await go('/'))[0], 500);
      assert.match((await errors.next()).message, message);
    }
  });
});

describe('pathTo', () => {
  it('makes the path that gives a route its params back', async () => {
    const { app } = await serve();
    const pattern = '/é/{id}/{rest...}';
    app.get(pattern, () => {});
    const piece = fc.string({ unit: 'grapheme', minLength: 1 }).filter((value) => !/^\.\.?$/.test(value));
    fc.assert(
      fc.property(piece, fc.array(piece.filter((value) => !value.includes('/'))), (id, pieces) => {
        const params = { id, rest: pieces.join('/') };
        assert.deepEqual(app.match('GET', pathTo(pattern, params)).params, params);
      }),
    );
    assert.equal(pathTo('GET api.example/a/{n}/{$}', { n: 1 }), '/a/1/');
  });

  it('refuses values that lead elsewhere', () => {
    for (const id of [undefined, '', '..']) assert.throws(() => pathTo('/a/{id}', { id }), /\{id\}/);
    assert.throws(() => pathTo('/{rest...}', { rest: '/other.example' }), /cannot be/);
  });
});

describe('negotiate', () => {
  it('picks among the built-in and the registered encoders', async () => {
    const { app, url } = await serve();
    app.use(encoders({ 'Text/CSV': async (rows) => rows.join(',') }));
    app.get('/', (ctx) => negotiate(ctx, [1, 2]));
    app
      .group('/in', encoders({ 'text/plain': (rows) => Readable.from(rows.map(String)) }))
      .get('/', (ctx) => negotiate(ctx, [1, 2]));
    const ask = (accept, path = '/') =>
      request(url, path, { headers: accept === undefined ? {} : { accept } });
    for (const accept of [undefined, '', '*/*', 'Application/JSON; charset=UTF-8', 'text/html, */*;q=0.8'])
      assert.deepEqual(brief(await ask(accept)), [200, 'application/json; charset=utf-8', '[1,2]'], accept);
    assert.deepEqual(brief(await ask('application/json;q=0.5, text/*')), [
      200,
      'text/csv; charset=utf-8',
      '1,2',
    ]);
    assert.deepEqual(brief(await ask('text/plain', '/in')), [200, 'text/plain; charset=utf-8', '12']);
    assert.equal((await ask('text/csv', '/in')).text, '1,2');
    for (const type of ['application/msgpack', 'application/vnd.msgpack', 'application/x-msgpack']) {
      const { headers, bytes } = await ask(type);
      assert.deepEqual([headers['content-type'], headers.vary, unpack(bytes)], [type, 'Accept', [1, 2]]);
    }
    const refused = await ask('text/plain, application/json;q=0');
    assert.deepEqual(
      [refused.status, refused.headers.vary, refused.json.available.at(-1)],
      [406, 'Accept', 'text/csv'],
    );
  });

  it("takes a route's own encoders, and never hides an error behind a 406", async () => {
    const { app, url, errors } = await serve();
    app.get('/', (ctx) => negotiate(ctx, '<', { 'text/html': (value) => markup`<p>${value}` }));
    app.get('/which', (ctx) => ({ type: accepts(ctx, ['image/avif', 'image/png']) ?? null }));
    app.get('/bad', (ctx) => negotiate(ctx, 1, { 'text/html': () => ({}) }));
    app.onError((_, ctx) => negotiate(ctx, { failed: ctx.status }));
    assert.deepEqual(brief(await request(url, '/')), [200, 'text/html; charset=utf-8', '<p>&lt;']);
    assert.deepEqual((await request(url, '/', { headers: { accept: 'application/json' } })).json, {
      failed: 406,
    });
    assert.deepEqual((await request(url, '/none', { headers: { accept: 'image/png' } })).json, {
      failed: 404,
    });
    assert.equal(
      (await request(url, '/which', { headers: { accept: 'image/png, */*;q=0.1' } })).json.type,
      'image/png',
    );
    assert.equal((await request(url, '/bad')).status, 500);
    assert.match((await errors.next()).message, /encoder for text\/html/);
    assert.throws(() => encoders({ csv: String }), /"csv" is not a media type/);
    assert.throws(() => encoders({ 'text/csv': 1 }), /must be a function/);
  });
});

describe('render', () => {
  it('renders Eta templates, escaped, with a layout and locals', async () => {
    const { app, url, errors } = await serve();
    const folder = tempFolder();
    writeFileSync(join(folder, 'layout.eta'), '<title><%= it.site %></title><%~ it.body %>');
    writeFileSync(join(folder, 'hello.eta'), '<% layout("./layout") %><p><%= it.user %>: <%= it.said %></p>');
    const eta = new Eta({ views: folder });
    app.get('/bare', (ctx) => render(ctx, 'hello'));
    const pages = app.group(
      '/pages',
      views({
        render: (name, data) => eta.renderAsync(name, data),
        locals: () => ({ site: 'A&B', said: '' }),
      }),
    );
    pages.use(
      views({ locals: async (ctx) => ({ user: ctx.state.user }) }),
      (ctx, next) => ((ctx.state.user = 'Ada'), next()),
    );
    pages.get('/{name}', (ctx) => render(ctx, ctx.params.name, { said: '<script>"' }, 201));
    assert.deepEqual(brief(await request(url, '/pages/hello')), [
      201,
      'text/html; charset=utf-8',
      '<title>A&amp;B</title><p>Ada: &lt;script&gt;&quot;</p>',
    ]);
    for (const [path, message] of [
      ['/pages/missing', /missing/],
      ['/bare', /app\.use\(views/],
    ]) {
      const failed = await request(url, path);
      assert.deepEqual([failed.status, failed.json.detail], [500, 'Internal Server Error']);
      assert.match((await errors.next()).message, message);
    }
    assert.throws(() => views({}), /needs render/);
    assert.throws(() => views({ render: eta }), /render must be a function/);
  });
});

describe('etag', () => {
  for (const [order, chain] of [
    ['outside', () => [etag(), compress()]],
    ['inside', () => [compress(), etag()]],
  ]) {
    it(`gives one tag to every coding, ${order} compress`, async () => {
      const { app, url } = await serve();
      let body = 'a'.repeat(5000);
      app.use(...chain()).get('/', () => body);
      const plain = await request(url, '/');
      const packed = await request(url, '/', { headers: { 'accept-encoding': 'gzip' } });
      const tag = plain.headers.etag;
      assert.match(tag, /^W\/"[\w-]{27}"$/);
      assert.deepEqual([packed.headers.etag, String(gunzipSync(packed.bytes))], [tag, body]);
      assert.equal((await request(url, '/', { method: 'HEAD' })).headers.etag, tag);
      const headers = { 'accept-encoding': 'gzip', 'if-none-match': `"a,b", ${tag}` };
      const again = await request(url, '/', { headers });
      assert.deepEqual(
        [...brief(again), again.headers.etag, again.headers.vary, again.headers['content-encoding']],
        [304, undefined, '', tag, 'Accept-Encoding', undefined],
      );
      body += 'b';
      assert.equal((await request(url, '/', { headers })).status, 200);
    });
  }

  it('tags only whole, storable 200s, by type and body', async () => {
    const { app, url } = await serve();
    app.use(etag({ maxSize: 10 }));
    app.handle('/text', (ctx) => void ctx.send('a'));
    app.get('/html', (ctx) => html(ctx, 'a'));
    app.get('/large', () => 'a'.repeat(11));
    app.get('/created', (ctx) => text(ctx, 'a', 201));
    app.get('/secret', (ctx) => (ctx.responseHeaders.set('cache-control', 'no-store'), 'a'));
    app.get('/stream', () => Readable.from(['a']));
    app.ws('/live', {});
    const tagOf = async (path, method) => (await request(url, path, { method })).headers.etag;
    assert.equal(new Set([await tagOf('/text'), await tagOf('/html'), undefined]).size, 3);
    for (const path of ['/large', '/created', '/secret', '/stream', '/missing'])
      assert.equal(await tagOf(path), undefined, path);
    assert.equal(await tagOf('/text', 'POST'), undefined);
    assert.equal(
      (await websocket(url, '/live', { headers: { 'if-none-match': '*' } })).headers.etag,
      undefined,
    );
  });

  it("goes by a stream's own tag, and frees the stream", async () => {
    const { app, url } = await serve();
    const source = new Readable({ read() {} });
    app.get('/', etag(), (ctx) => (ctx.responseHeaders.set('etag', '"v1"'), source));
    assert.deepEqual(brief(await request(url, '/', { headers: { 'if-none-match': '"v1"' } })), [
      304,
      undefined,
      '',
    ]);
    assert.ok(source.destroyed);
  });
});

describe('notModified', () => {
  it('weighs the conditions in the order of the RFC', async () => {
    const { app, url, errors } = await serve();
    const [before, then] = ['Sat, 05 Nov 1994 08:49:37 GMT', 'Sun, 06 Nov 1994 08:49:37 GMT'];
    const validators = {
      note: { etag: 'v2', lastModified: Date.parse(then) + 500 },
      weak: { etag: 'W/"v2"' },
      none: {},
      tag: { etag: 'a b' },
      date: { lastModified: NaN },
    };
    app.handle('/{name}', (ctx) => (notModified(ctx, validators[ctx.params.name]) ? undefined : 'body'));
    for (const [status, method, headers, path = '/note'] of [
      [304, 'GET', { 'if-none-match': 'W/"v2"' }],
      [304, 'HEAD', { 'if-none-match': '*' }],
      [304, 'GET', { 'if-modified-since': then }],
      [304, 'GET', { 'if-modified-since': 'Sunday, 06-Nov-94 08:49:37 GMT' }],
      [304, 'GET', { 'if-modified-since': 'Sun Nov  6 08:49:37 1994' }],
      [200, 'GET', { 'if-modified-since': before }],
      [200, 'GET', { 'if-modified-since': '2999' }],
      [200, 'GET', { 'if-none-match': '"v1"', 'if-modified-since': then }],
      [200, 'PUT', { 'if-match': '"v1", "v2"', 'if-unmodified-since': before }],
      [412, 'PUT', { 'if-match': '"v1"' }],
      [412, 'PUT', { 'if-match': 'W/"v2"' }, '/weak'],
      [412, 'PUT', { 'if-unmodified-since': before }],
      [412, 'PUT', { 'if-none-match': '*' }],
      [412, 'PUT', { 'if-none-match': '"v2"' }],
      [200, 'PUT', { 'if-none-match': '*' }, '/none'],
      [412, 'PUT', { 'if-match': '*' }, '/none'],
    ])
      assert.equal(
        (await request(url, path, { method, headers })).status,
        status,
        JSON.stringify([method, headers]),
      );
    const { headers } = await request(url, '/note');
    assert.deepEqual([headers.etag, headers['last-modified']], ['"v2"', then]);
    for (const path of ['/tag', '/date']) {
      assert.equal((await request(url, path)).status, 500);
      assert.equal((await errors.next()).code, 'ERR_INVALID_HEADER');
    }
  });
});
