import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import zlib from 'node:zlib';

import fc from 'fast-check';
import { createServer } from 'tidewire';
import { readBody } from 'tidewire/http';
import { toMsgpack } from 'tidewire/types';

import { rawSocket, request } from '../support/http.js';
import { deferred } from '../support/inbox.js';
import { serve } from '../support/server.js';

const [JSON_TYPE, MSGPACK, FORM, XML] = ['json', 'msgpack', 'x-www-form-urlencoded', 'xml'].map(
  (name) => `application/${name}`,
);
const latin1 = (text) => Buffer.from(text, 'latin1');
const utf16 = (text) => Buffer.from(text, 'utf16le');

async function start(limits, options) {
  const server = await serve({ limits });
  server.app.post('/', async (ctx) => ({ body: await readBody(ctx, options) }));
  const post = (body, type, headers) =>
    request(server.url, '/', {
      method: 'POST',
      body,
      headers: { ...(type && { 'content-type': type }), ...headers },
    });
  const gives = async (expected, ...args) => assert.deepEqual((await post(...args)).json, { body: expected });
  const refuses = async (status, detail, ...args) => {
    const answer = await post(...args);
    assert.equal(answer.status, status, answer.text);
    assert.match(answer.json.detail, detail);
    return answer;
  };
  return { ...server, post, gives, refuses };
}

describe('readBody', () => {
  it('gives one value for every format and spelling', async () => {
    const { gives } = await start();
    const value = { name: 'é€', tags: ['a', 'b'] };
    const json = JSON.stringify(value);
    const form = 'name=%C3%A9%e2%82%ac&tags[]=a&tags%5B%5D=b';
    const xml =
      '<note>\r\n <name>é€</name>\r\n <tags>a</tags><tags><![CDATA[b]]></tags><!-- c -->\r\n</note>';
    const declaring = (encoding) => `<?xml version="1.0" encoding='${encoding}'?>\n${xml}`;
    for (const args of [
      [json, 'Application/JSON'],
      [json, 'application/merge-patch+json'],
      [utf16(json), JSON_TYPE],
      [utf16(json).swap16(), `${JSON_TYPE}; charset=utf-16`],
      [toMsgpack(value), MSGPACK],
      [toMsgpack(value), 'application/vnd.msgpack'],
      [form, FORM],
      [`\n${form} \r\n\n  \r`, FORM],
      [form, `${FORM}; charset=utf-16`],
      [`\uFEFF${form}\r\n`, FORM],
      [utf16(`\uFEFF${form}\n`), FORM],
      ['name=é€&&tags=a&tags=b', FORM],
      ['name=%E9%80&tags[1]=b&tags[0]=a', `${FORM}; charset=Windows-1252`],
      [xml, 'text/xml'],
      [`\n${declaring('UTF-16')}`, 'application/atom+xml'],
      [utf16(`\uFEFF${declaring('UTF-16')}`), XML],
      [utf16(declaring('UTF-16')).swap16(), XML],
      [latin1(declaring('windows-1252').replace('€', '\x80')), XML],
      [declaring('windows-1252'), `${XML}; charset=utf-8`],
      [`<!DOCTYPE note SYSTEM "note.dtd">${xml.replace('é', '&#233;')}`, XML],
    ])
      await gives(value, ...args);
  });

  it('names the types that it takes, and what is wrong with a body', async () => {
    const { post, gives, refuses } = await start();
    assert.deepEqual((await post()).json, {});
    await gives({}, '', FORM);
    await refuses(
      415,
      /"text\/csv" is not accepted; send one of application\/json, .*multipart/,
      'a',
      'text/csv',
    );
    await refuses(415, /Content-Type is missing/, '{}');
    await refuses(415, /Content-Type is missing/, '{}', undefined, { 'transfer-encoding': 'chunked' });
    for (const type of [JSON_TYPE, MSGPACK, XML]) await refuses(400, /empty/, '', type);
    await refuses(415, /utf-32le/, latin1('1\0\0\0'), JSON_TYPE);
    await refuses(415, /klingon/, 'a=1', `${FORM}; charset=klingon`);
    await refuses(415, /klingon/, '<?xml version="1.0" encoding="klingon"?><a/>', XML);
    await refuses(400, /field "a" is not valid utf-8; name its charset/, 'a=%E9', FORM);
    await refuses(400, /Invalid XML at "1:10: unexpected close tag/, '<a><b></a>', XML);
    await refuses(400, /only one root/, '<a/><b/>', XML);

    const strict = await start({}, { accept: ['json'] });
    const { headers } = await strict.refuses(415, /send application\/json$/, 'a=1', FORM);
    assert.equal(headers.accept, JSON_TYPE);
  });

  it('refuses a wrong option by name', async () => {
    for (const [options, message] of [
      [{ accepts: [] }, /no option "accepts"/],
      [{ accept: 'json' }, /accept must be a list/],
      [{ accept: ['yaml'] }, /"yaml"/],
      [{ maxFiles: -1 }, /maxFiles/],
    ]) {
      const { post, errors } = await start({}, options);
      assert.equal((await post('1', JSON_TYPE)).status, 500);
      assert.match((await errors.next()).message, message);
    }
    assert.throws(() => createServer({ limits: { maxBodyDepth: 1001 } }), /maxBodyDepth .* 1 to 1000/);
  });

  it('nests a form, and loses no field', async () => {
    const { gives, refuses } = await start();
    for (const [form, expected] of [
      ['a[b][]=c', { a: { b: ['c'] } }],
      ['a=1+2%2B&b&c=%zz%4&=d&e==', { a: '1 2+', b: '', c: '%zz%4', '': 'd', e: '=' }],
      [`a=${'x'.repeat(15e6)}à`, { a: `${'x'.repeat(15e6)}à` }],
      ['a=0&a[]=1', { a: ['0', '1'] }],
      ['a[0][x]=1&a[1][x]=2', { a: [{ x: '1' }, { x: '2' }] }],
      ['a[0]=x&a[999999999]=y', { a: { 0: 'x', 999999999: 'y' } }],
      ['r[][a]=1&r[][t][]=x&r[][t][]=y&r[][a]=2', { r: [{ a: '1', t: ['x', 'y'] }, { a: '2' }] }],
      ['a[b=1&[c]=2&d[e]f=3&g.h=4', { 'a[b': '1', '[c]': '2', 'd[e]f': '3', 'g.h': '4' }],
      ['toString=1&constructor[name]=2', { toString: '1', constructor: { name: '2' } }],
      ['a=%83%5B&_charset_=Shift_JIS', { a: 'ゼ', _charset_: 'Shift_JIS' }],
      ['a[]=1&'.repeat(10_000), { a: Array(10_000).fill('1') }],
    ])
      await gives(expected, form, FORM);
    for (const form of ['a=1&a[b]=2', 'a[b]=2&a=1', 'a[b]=1&a[]=2'])
      await refuses(400, /"a.*" clashes/, form, FORM);
    await refuses(413, /maxFormFields of 10000/, 'a=1&'.repeat(10_001), FORM);
  });

  it('reads any text that URLSearchParams writes', async () => {
    const { gives } = await start();
    const text = fc.string({ unit: 'binary' });
    const property = fc.asyncProperty(text, text, (a, b) =>
      gives({ a, b }, String(new URLSearchParams({ a, b })), FORM),
    );
    await fc.assert(property, { numRuns: 40 });
  });

  it('keeps the attributes and text of XML, and expands no entity', async () => {
    const { gives, refuses } = await start();
    await gives(
      { '@id': '1&', p: { '@lang': 'en', '#text': 'hi' }, 'x:e': '', s: ' 007 ', '#text': 'ab' },
      '<r id="1&amp;">a<p lang="en">hi</p><x:e/>b<s> 007 </s></r>',
      XML,
    );
    await refuses(400, /declares entities/, '<!DOCTYPE a [<!ENTITY x "xx">]><a>&x;</a>', XML);
    await refuses(400, /declares entities/, '<!DOCTYPE a [<!ENTITY x SYSTEM "other.xml">]><a>&x;</a>', XML);
    for (const entity of ['x', 'constructor'])
      await refuses(400, /undefined entity/, `<a>&${entity};</a>`, XML);
  });

  it('refuses keys that lead to a prototype, in every format', async () => {
    const { gives, refuses } = await start();
    for (const args of [
      ['[{"__proto__":{"admin":1}}]', JSON_TYPE],
      ['{"__pr\\u006fto__":{"admin":1}}', JSON_TYPE],
      ['{"a":{"constructor":{"prototype":{"admin":1}}}}', JSON_TYPE],
      [toMsgpack(new Map([[1, new Map([['__proto__', { admin: 1 }]])]])), MSGPACK],
      ['__proto__[admin]=1', FORM],
      ['a[constructor][prototype][admin]=1', FORM],
      ['<a><__proto__><admin>1</admin></__proto__></a>', XML],
    ])
      await refuses(400, /has the key (__proto__|constructor.prototype)/, ...args);
    assert.equal({}.admin, undefined);
    const harmless = { prototype: '__proto__', constructor: null };
    await gives(harmless, JSON.stringify(harmless), JSON_TYPE);
  });

  it('takes a body at the limits on depth and keys, and refuses one past them', async () => {
    const { post, gives, refuses } = await start({ maxBodyDepth: 3, maxBodyKeys: 10 });
    const deep = (n) => (n === 0 ? 1 : [deep(n - 1)]);
    const wide = (n) => Object.fromEntries(Array.from({ length: n - 1 }, (_, i) => [`k${i}`, 1]));
    for (const [type, deepBody, wideBody] of [
      [JSON_TYPE, (n) => JSON.stringify(deep(n)), (n) => JSON.stringify(wide(n))],
      [MSGPACK, (n) => toMsgpack(deep(n)), (n) => toMsgpack(wide(n))],
      [FORM, (n) => `a${'[a]'.repeat(n - 1)}=1`, (n) => String(new URLSearchParams(wide(n)))],
      [XML, (n) => '<a>'.repeat(n) + '</a>'.repeat(n), (n) => `<a b="">${'<c/>'.repeat(n - 2)}</a>`],
    ]) {
      assert.deepEqual(
        [(await post(deepBody(3), type)).status, (await post(wideBody(10), type)).status],
        [200, 200],
      );
      await refuses(413, /maxBodyDepth of 3/, deepBody(4), type);
      await refuses(413, /maxBodyKeys of 10/, wideBody(11), type);
    }
    const texts = ['\\', '[[[[', '"[[[[::::::::::::', '\\"{{{{'];
    await gives(texts, JSON.stringify(texts), JSON_TYPE);
    await refuses(400, /Invalid JSON/, '["[[[[[[[[[[[[', JSON_TYPE);

    const usual = await start();
    await usual.gives(deep(256), JSON.stringify(deep(256)), JSON_TYPE);
    await usual.refuses(413, /maxBodyDepth of 256/, '['.repeat(257), JSON_TYPE);
  });
});

describe('a compressed body', () => {
  let takesZstd = false;
  try {
    zlib.zstdDecompressSync?.(zlib.zstdCompressSync('whole').subarray(0, -1));
  } catch {
    takesZstd = true;
  }
  const codings = [
    ['gzip', zlib.gzipSync],
    ['X-GZip, identity', zlib.gzipSync],
    ['deflate', zlib.deflateSync],
    ['deflate', zlib.deflateRawSync],
    [
      'br',
      (bytes) => zlib.brotliCompressSync(bytes, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 1 } }),
    ],
    ...(takesZstd ? [['zstd', zlib.zstdCompressSync]] : []),
  ];

  it('is never taken for whole if its zstd frame stops short', async () => {
    const { refuses } = await start();
    const [status, cause] = takesZstd ? [400, /not valid zstd/] : [415, /"zstd" is not supported/];
    // One byte of the two that the frame announces.
    await refuses(status, cause, Buffer.from('28b52ffd200211000031', 'hex'), JSON_TYPE, {
      'content-encoding': 'zstd',
    });
  });

  it('is inflated under the limit, and refused if it is not whole', async () => {
    const { gives, refuses } = await start({ maxBodySize: 500_000 });
    const text = randomBytes(249_999).toString('hex');
    for (const [coding, compress] of codings) {
      const headers = { 'content-encoding': coding };
      const packed = compress(`"${text}"`);
      await gives(text, packed, JSON_TYPE, headers);
      await gives({}, '', FORM, headers);
      await refuses(
        413,
        /after inflation, over maxBodySize of 500000/,
        compress(Buffer.alloc(500_001)),
        JSON_TYPE,
        headers,
      );
      await refuses(400, /not valid/, packed.subarray(0, -3), JSON_TYPE, headers);
      await refuses(400, /not valid/, Buffer.concat([packed, latin1('left over')]), JSON_TYPE, headers);
    }
    await gives(1, '1', JSON_TYPE, { 'content-encoding': 'identity' });
    await gives(12, Buffer.concat([zlib.gzipSync('1'), zlib.gzipSync('2')]), JSON_TYPE, {
      'content-encoding': 'gzip',
    });
    const { headers } = await refuses(415, /"gzip, br"/, '1', JSON_TYPE, { 'content-encoding': 'gzip, br' });
    assert.match(headers['accept-encoding'], /^gzip, deflate, br/);
  });

  it('is taken for aborted, not malformed, when its client leaves', async () => {
    const { app, port } = await serve();
    const [entered, outcome] = [deferred(), deferred()];
    app.post('/', (ctx) => {
      ctx.text().then(outcome.resolve, ({ code }) => outcome.resolve(code));
      ctx.body.once('data', entered.resolve);
      return outcome;
    });
    const head = 'POST / HTTP/1.1\r\nHost: a\r\nContent-Encoding: gzip\r\nContent-Length: 99\r\n\r\n';
    const socket = await rawSocket(port, head + zlib.gzipSync('text').toString('latin1', 0, 12));
    await entered;
    socket.destroy();
    assert.equal(await outcome, 'ERR_REQUEST_ABORTED');
  });
});
