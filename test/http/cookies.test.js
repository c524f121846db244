import assert from 'node:assert/strict';

import fc from 'fast-check';
import {
  deleteCookie,
  getCookie,
  getCookies,
  getSignedCookie,
  setCookie,
  setSignedCookie,
} from 'tidewire/http';

import { sse, websocket } from '../support/clients.js';
import { rawSocket, request } from '../support/http.js';
import { Inbox } from '../support/inbox.js';
import { BEHIND_PROXY, cookieOf, movableClock, OVER_TLS } from '../support/middleware.js';
import { serve } from '../support/server.js';

const [KEY, NEW_KEY] = ['k'.repeat(32), Buffer.alloc(32, 7)];

describe('cookies', () => {
  let server;
  let action;
  beforeEach(async () => {
    server = await serve(BEHIND_PROXY);
    server.app.get('/', (ctx) => ({ value: action(ctx) }));
  });
  const run = (given, headers) => ((action = given), request(server.url, '/', { headers }));
  const lines = async (given, headers) => (await run(given, headers)).headers['set-cookie'];
  const read = async (given, cookie) => (await run(given, cookie && { cookie })).json.value;

  it('reads them in every spelling', async () => {
    const utf8 = Buffer.from('é').toString('latin1');
    const cookie = `a=%C3%A9;b="%C3%A9"; c=${utf8} ;d=\xe9; a=second; bare; e=; f=100%; g=x=y; __proto__=p`;
    const expected = [...'abcd'].map((name) => [name, 'é']);
    expected.push(['e', ''], ['f', '100%'], ['g', 'x=y'], ['__proto__', 'p']);
    assert.deepEqual(await read((ctx) => Object.entries(getCookies(ctx)), cookie), expected);
    assert.equal(await read((ctx) => typeof getCookie(ctx, 'constructor')), 'undefined');
  });

  it('reads them from several header lines', async () => {
    action = getCookies;
    const socket = await rawSocket(
      server.port,
      'GET / HTTP/1.1\r\nHost: a\r\nCookie: a=1\r\ncookie: b=2\r\n\r\n',
    );
    assert.match(await socket.until('}}'), /"a":"1","b":"2"/);
  });

  it('has safe defaults', async () => {
    const set = (ctx) => setCookie(ctx, 'a', '1');
    assert.deepEqual(await lines(set), ['a=1; Path=/; HttpOnly; SameSite=Lax']);
    assert.deepEqual(await lines(set, OVER_TLS), ['a=1; Path=/; HttpOnly; Secure; SameSite=Lax']);
  });

  it('writes each attribute, and is secure where a browser demands it', async () => {
    const options = { path: '/x', domain: 'app.example', httpOnly: false, sameSite: 'Strict', maxAge: 1500 };
    const set = (ctx) => {
      setCookie(ctx, 'a', '1', { ...options, expires: new Date(0) });
      setCookie(ctx, 'b', '1', { sameSite: 'none', partitioned: true });
      setCookie(ctx, '__Host-c', '1');
    };
    assert.deepEqual(await lines(set), [
      'a=1; Max-Age=2; Domain=app.example; Path=/x; Expires=Thu, 01 Jan 1970 00:00:00 GMT; SameSite=Strict',
      'b=1; Path=/; HttpOnly; Secure; Partitioned; SameSite=None',
      '__Host-c=1; Path=/; HttpOnly; Secure; SameSite=Lax',
    ]);
  });

  it('deletes, and sends only the last line for one cookie', async () => {
    const set = (ctx) => {
      setCookie(ctx, 'a', '1');
      setCookie(ctx, 'a', '2', { path: '/x' });
      deleteCookie(ctx, 'a', { maxAge: 5000 });
    };
    assert.deepEqual(await lines(set), [
      'a=2; Path=/x; HttpOnly; SameSite=Lax',
      'a=; Max-Age=0; Path=/; HttpOnly; SameSite=Lax',
    ]);
  });

  it('brings any text back, plain and signed', () =>
    fc.assert(
      fc.asyncProperty(fc.string({ unit: 'binary' }), async (text) => {
        const set = await lines((ctx) => {
          setCookie(ctx, 'a', text);
          setSignedCookie(ctx, 'b', text, KEY);
        });
        const cookie = set.map((line) => line.split(';')[0]).join('; ');
        const both = await read((ctx) => [getCookie(ctx, 'a'), getSignedCookie(ctx, 'b', KEY)], cookie);
        assert.deepEqual(both, [text, text]);
      }),
      { numRuns: 40, examples: [['"a"; b=%41\r\n']] },
    ));

  it('refuses what a browser would drop', async () => {
    assert.equal((await lines((ctx) => setCookie(ctx, 'a', 'x'.repeat(4095)))).length, 1);
    for (const [name, value, options, message] of [
      ['a', 'x'.repeat(4096), {}, /4097 bytes.*4096/],
      ['a', 'é'.repeat(700), {}, /4201 bytes/],
      ['a b', '', {}, /not a cookie name/],
      ['a', 1, {}, /valid text/],
      ['a', '\ud800', {}, /valid text/],
      ['a', '', { maxage: 1 }, /no option "maxage"/],
      ['a', '', { maxAge: -1 }, /maxAge/],
      ['a', '', { sameSite: 'loose' }, /sameSite/],
      ['a', '', { sameSite: true }, /sameSite/],
      ['a', '', { sameSite: 'none', secure: false }, /must be secure/],
      ['__secure-a', '', { secure: false }, /must be secure/],
      ['__Host-a', '', { path: '/x' }, /no domain/],
      ['__HOST-a', '', { domain: 'a.example' }, /no domain/],
      ['__Http-a', '', { httpOnly: false }, /httpOnly/],
      ['a', '', { path: 'x' }, /starts with \//],
      ['a', '', { path: '/; Secure' }, /path is invalid/],
      ['a', '', { domain: 'a\r\nb' }, /domain is invalid/],
      ['a', '', { expires: new Date(NaN) }, /expires is invalid/],
    ]) {
      assert.equal((await run((ctx) => setCookie(ctx, name, value, options))).status, 500);
      assert.match((await server.errors.next()).message, message);
    }
  });

  it('goes out with an upgrade and with a stream', async () => {
    const set = (ctx, next) => (setCookie(ctx, 'a', '1'), next());
    server.app.ws('/ws', set, {}).sse('/sse', set, {});
    assert.equal(cookieOf(await websocket(server.url, '/ws')), 'a=1');
    assert.equal(cookieOf(await sse(server.url, '/sse')), 'a=1');
  });

  it('reports one that comes too late, unless the client has left', async () => {
    assert.equal(await lines((ctx) => (ctx.send('early'), setCookie(ctx, 'a', '1'))), undefined);
    assert.match((await server.errors.next()).message, /"a" was set after/);

    const steps = new Inbox();
    server.app.get('/left', async (ctx) => {
      steps.push('began');
      await ctx.closed;
      steps.push(setCookie(ctx, 'a', '1'));
    });
    const socket = await rawSocket(server.port, 'GET /left HTTP/1.1\r\nHost: a\r\n\r\n');
    await steps.next();
    socket.destroy();
    await steps.next();
    assert.deepEqual(server.errors.items, []);
  });

  describe('signed', () => {
    const get = (cookie, keys = KEY, name = 'user') =>
      read((ctx) => getSignedCookie(ctx, name, keys), cookie);
    const set = async (keys, options) =>
      cookieOf(await run((ctx) => setSignedCookie(ctx, 'user', 'ada', keys, options)));

    it('reads and writes version 1', async () => {
      const stored = 'user=v1..YWRh.M5GH1RfPsozJk2dZEtkz_Qfob1jXwe-jSmPIJf-J10s';
      assert.equal(await set(KEY), stored);
      assert.equal(await get(stored), 'ada');
      assert.equal(
        await get('user=v1.32503680000000.YWRh.GKOY01qVDsaQ_NQCAOOdOiPJYkjyyQHNnOEjKTMr8bQ'),
        'ada',
      );
    });

    it('accepts no change to any character, nor another name', async () => {
      const cookie = await set(KEY, { maxAge: 60_000 });
      for (let at = 'user='.length; at < cookie.length; at++) {
        const changed = cookie.slice(0, at) + (cookie[at] === '9' ? '8' : '9') + cookie.slice(at + 1);
        assert.equal(await get(changed), undefined, changed);
      }
      assert.equal(await get(cookie.replace('user', 'admin'), KEY, 'admin'), undefined);
      assert.equal(await get('user=ada'), undefined);
      assert.equal(await get(undefined), undefined);
    });

    it('signs with the first key, and accepts all', async () => {
      const [old, fresh] = [await set(KEY), await set([NEW_KEY, KEY])];
      assert.equal(await get(old, [NEW_KEY, KEY]), 'ada');
      assert.equal(await get(old, NEW_KEY), undefined);
      assert.equal(await get(fresh, NEW_KEY), 'ada');
    });

    it('expires on the server too', async () => {
      const advance = movableClock();
      const cookies = [
        await set(KEY, { maxAge: 60_000 }),
        await set(KEY, { expires: new Date(Date.now() + 60_000) }),
      ];
      for (const cookie of cookies) assert.equal(await get(cookie), 'ada');
      advance(60_000);
      for (const cookie of cookies) assert.equal(await get(cookie), undefined);
    });

    it('refuses a weak or missing key', async () => {
      for (const keys of ['short', [], [KEY, undefined]]) {
        assert.equal((await run((ctx) => getSignedCookie(ctx, 'user', keys))).status, 500);
        assert.match((await server.errors.next()).message, /at least 32 bytes/);
      }
    });
  });
});
