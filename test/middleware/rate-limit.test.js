import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

import { cors } from 'tidewire';
import { Server } from 'tidewire/engine';
import { MemoryRateLimitStore, messageLimit, rateLimit } from 'tidewire/middleware';

import { afterTest } from '../support/cleanup.js';
import { websocket } from '../support/clients.js';
import { engineClient, manualSession, watchEngine } from '../support/engine.js';
import { request } from '../support/http.js';
import { deferred, Inbox, range } from '../support/inbox.js';
import { assertRefuses, BEHIND_PROXY } from '../support/middleware.js';
import { recorder, serve } from '../support/server.js';
import { rateLimitStoreSuite } from '../support/stores.js';
import { certificate, PROVIDERS, webTransport } from '../support/webtransport.js';

async function limited(options, serverOptions = BEHIND_PROXY) {
  const server = await serve(serverOptions);
  server.app.use(rateLimit(options)).get('/', () => 'ok');
  /** The statuses of one request from each address, as the proxy tells it. */
  const from = async (...addresses) => {
    const statuses = [];
    for (const address of addresses)
      statuses.push((await request(server.url, '/', { headers: { 'x-forwarded-for': address } })).status);
    return statuses;
  };
  return { ...server, from };
}
const [A, B] = ['192.0.2.1', '192.0.2.2'];

describe('rateLimit', () => {
  it('never counts all clients as one for a key of the wrong type', async () => {
    const anonymous = await limited({ limit: 1, key: () => null });
    assert.deepEqual(await anonymous.from(A, B, A), [200, 200, 429]);
    const { from, errors } = await limited({ key: () => ({ id: 1 }) });
    assert.deepEqual(await from(A), [500]);
    assert.match((await errors.next()).message, /key must return .* not object/);
  });

  it('counts down, and then answers 429, also to an upgrade', async () => {
    const { app, url } = await limited({ limit: 2, window: 3_600_000 });
    app.ws('/ws', {});
    const { headers } = await request(url, '/');
    assert.deepEqual(
      ['limit', 'remaining', 'reset'].map((name) => headers[`ratelimit-${name}`]),
      ['2', '1', '3600'],
    );
    assert.equal((await websocket(url, '/ws')).headers['ratelimit-remaining'], '0');
    const refused = await request(url, '/');
    assert.deepEqual(
      [refused.status, refused.json.detail],
      [429, 'Over the rate limit of 2 requests in 3600000 ms'],
    );
    assert.match(refused.headers['retry-after'], /^(3600|35\d\d)$/);
    await assert.rejects(websocket(url, '/ws'), { status: 429 });
  });

  it('tells the nearest of several limits, or none', async () => {
    const { app, url } = await serve();
    app.get('/', rateLimit({ limit: 9 }), rateLimit({ limit: 3 }), rateLimit(), () => 'ok');
    app.get('/quiet', rateLimit({ headers: false }), () => 'ok');
    assert.equal((await request(url, '/')).headers['ratelimit-limit'], '3');
    assert.equal((await request(url, '/quiet')).headers['ratelimit-limit'], undefined);
  });

  it('counts IPv4 by address and IPv6 by network, in any spelling', async () => {
    const { from } = await limited({ limit: 1 });
    assert.deepEqual(await from(A, B, `::ffff:${A}`, '::FFFF:c000:202'), [200, 200, 429, 429]);
    assert.deepEqual(
      await from('2001:db8::1', '2001:0DB8:0:ff:1:2:3:4', '2001:db8:0:100::1', 'fe80::1%eth0'),
      [200, 429, 200, 200],
    );
    const narrow = await limited({ limit: 1, ipv6Prefix: 64 });
    assert.deepEqual(
      await narrow.from('2001:db8::1', '2001:db8::ffff:0:0:2', '2001:db8:0:1::1'),
      [200, 429, 200],
    );
  });

  it('believes no forwarded address without trustProxy', async () => {
    assert.deepEqual(await (await limited({ limit: 1 }, {})).from(A, B), [200, 429]);
  });

  it('counts by a key of its own, which the store never sees', async () => {
    const [keys, memory] = [[], new MemoryRateLimitStore()];
    const store = { hit: (key, window) => (keys.push(key), memory.hit(key, window)) };
    const { url } = await limited({ limit: 1, store, name: 'api', key: async (ctx) => ctx.query.get('key') });
    const statuses = [];
    for (const path of ['/?key=abc', '/?key=abc', '/?key=127.0.0.1', '/', '/'])
      statuses.push((await request(url, path)).status);
    assert.deepEqual(statuses, [200, 429, 200, 200, 429]);
    assert.deepEqual(
      [keys[0], keys[3]],
      ['api:key:ungWv48Bz-pBQUDeXa4iI7ADYaOWF3qctBD_YfIAFa0', 'api:ip:127.0.0.1'],
    );
  });

  for (const [onStoreError, expected] of [
    [undefined, [200, 429]],
    ['allow', [200, 200]],
    ['refuse', [503, 503]],
  ]) {
    it(`reports a failed store once for each outage, with the policy ${onStoreError}`, async () => {
      let result;
      const store = { hit: async () => result ?? assert.fail('down') };
      const { from, errors } = await limited({ limit: 1, store, name: 'api', onStoreError });
      assert.deepEqual(await from(A, A), expected);
      result = { count: 1, resetIn: 5 };
      assert.deepEqual(await from(A), [200]);
      result = { count: '1' };
      await from(A, A);
      const [first, second, ...more] = errors.items.splice(0);
      assert.deepEqual([first.message, second.code, more], ['down', 'ERR_INVALID_DATA', []]);
    });
  }

  it('gives up on a store that hangs', async () => {
    const { from, errors } = await limited({ store: { hit: deferred }, name: 'api', storeTimeout: 5 });
    assert.deepEqual(await from(A), [200]);
    assert.match((await errors.next()).message, /storeTimeout of 5 ms/);
  });

  it('lets one request at a time wait for a store that has failed', async () => {
    const calls = new Inbox();
    const store = { hit: () => new Promise((resolve, reject) => calls.push({ resolve, reject })) };
    const { from, errors } = await limited({ store, name: 'api', storeTimeout: 60_000 });
    const first = from(A);
    (await calls.next()).reject(new Error('down'));
    await Promise.all([first, errors.next()]);
    const probe = from(A);
    const waiting = await calls.next();
    assert.deepEqual([await from(A, B), calls.items], [[200, 200], []]);
    waiting.resolve({ count: 601, resetIn: 1 });
    assert.deepEqual(await probe, [429]);
  });

  it('refuses wrong options', () =>
    assertRefuses(rateLimit, [
      [{ limit: 0 }, /limit/],
      [{ windowMs: 1 }, /no option "windowMs"/],
      [{ ipv6Prefix: 129 }, /ipv6Prefix/],
      [{ store: {}, name: 'a' }, /methods hit/],
      [{ store: new MemoryRateLimitStore() }, /needs a name/],
      [{ onStoreError: 'open' }, /onStoreError/],
    ]));
});

describe('MemoryRateLimitStore', () => {
  rateLimitStoreSuite(() => new MemoryRateLimitStore());

  it('forgets the quietest key when it is full', () => {
    const store = new MemoryRateLimitStore({ maxKeys: 2 });
    assert.deepEqual(
      [...'abacab'].map((key) => store.hit(key, 60_000).count),
      [1, 1, 2, 1, 3, 1],
    );
  });
});

describe('messageLimit', () => {
  const send = (client, count) => range(count, (index) => client.socket.send(String(index)));

  it('closes the one connection that goes over, before a handler hears of it', async () => {
    const { app, url } = await serve();
    const { handlers, messages, closed } = recorder();
    app.ws('/', messageLimit({ limit: 3, window: 3_600_000 }), handlers);
    const [loud, quiet] = [await websocket(url, '/'), await websocket(url, '/')];
    send(loud, 20);
    const message = 'rate-limit: over 3 messages in 3600000 ms';
    assert.deepEqual(await loud.closed, { code: 4429, message });
    assert.deepEqual(await closed.next(), { kind: 'rate-limit', code: 4429, message, reconnect: true });
    assert.deepEqual(messages.items.splice(0), ['0', '1', '2']);
    send(quiet, 3);
    assert.deepEqual(await messages.take(3), ['0', '1', '2']);
  });

  it('refills with time, up to the limit', async () => {
    const { app, url } = await serve();
    const { handlers, messages } = recorder();
    app.ws('/', messageLimit({ limit: 2, window: 40 }), handlers);
    const client = await websocket(url, '/');
    for (let round = 0; round < 2; round++) {
      send(client, 2);
      await messages.take(2);
      await sleep(150);
    }
    client.tcp.cork();
    send(client, 7);
    client.tcp.uncork();
    assert.equal((await client.closed).code, 4429);
  });

  it('counts a held message once, and allows for the time of a pause', async () => {
    const { app, url } = await serve();
    const { handlers, messages, opened } = recorder({
      message: (conn, data) => (data === '0' && conn.pause(), messages.push(data)),
    });
    app.ws('/', messageLimit({ limit: 2, window: 40 }), handlers);
    const [client, conn] = [await websocket(url, '/'), await opened.next()];
    client.tcp.cork();
    send(client, 6);
    client.tcp.uncork();
    await messages.next();
    await sleep(110);
    conn.resume();
    assert.deepEqual(await messages.take(5), ['1', '2', '3', '4', '5']);
    assert.equal(conn.readyState, 'open');
  });

  it("counts the packets of an engine's WebSocket", async () => {
    const { app, url } = await serve();
    const [engine, heard, closed] = [new Server(), [], deferred()];
    afterTest(() => engine.close());
    engine.on('connection', (socket) =>
      socket.on('message', (data) => heard.push(data)).on('close', (_, why) => closed.resolve(why)),
    );
    app.handle('/engine.io/', messageLimit({ limit: 2, window: 3_600_000 }), engine.handler);
    const client = await engineClient(url, { transports: ['websocket'] });
    for (const text of 'abcd') client.send(text);
    assert.deepEqual([(await closed).kind, heard], ['rate-limit', ['a', 'b']]);
  });

  it('counts the packets of a session that polls, across its posts', async () => {
    const [{ app, url }, { engine, sessions }] = [await serve(), watchEngine(new Server())];
    app.handle('/engine.io/', messageLimit({ limit: 2, window: 3_600_000 }), engine.handler);
    const [client, session] = [await manualSession(url), await sessions.next()];
    await client.post('4a');
    await client.post('4b\x1e4c\x1e4d');
    assert.deepEqual(
      [(await session.closed).description.kind, session.inbox.items],
      ['rate-limit', ['a', 'b']],
    );
    assert.equal((await client.poll()).status, 400);
  });

  it('counts datagrams together with messages', async () => {
    const [{ app }, kind] = [await serve(), PROVIDERS['HTTP/2']];
    const { handlers, messages, closed } = recorder({ datagram: (_, data) => messages.push(String(data)) });
    app.use(cors({ origin: kind.origin }));
    app.webTransport('/', messageLimit({ limit: 2, window: 3_600_000 }), handlers);
    const { url } = await app.listenWebTransport({ ...certificate, provider: kind.provider() });
    const client = await webTransport(kind, `${url}/`);
    await messages.next(client.channel.send('a'));
    const { datagrams } = client.session;
    const writer = (datagrams.createWritable?.() ?? datagrams.writable).getWriter();
    for (const text of 'bc') await writer.write(new TextEncoder().encode(text));
    assert.deepEqual([(await closed.next()).kind, messages.items], ['rate-limit', ['b']]);
  });

  it('refuses wrong options', () => assertRefuses(messageLimit, [[{ window: 0 }, /window/]]));
});
