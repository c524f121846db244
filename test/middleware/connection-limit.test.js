import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { connectionLimit, MemoryConnectionCounter } from 'tidewire/middleware';

import { sse, websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { deferred } from '../support/inbox.js';
import { assertRefuses } from '../support/middleware.js';
import { recorder, serve } from '../support/server.js';

const from = (address) => ({ headers: { 'x-forwarded-for': address } });

describe('connectionLimit', () => {
  it('counts connections and held requests, in all and for each network, until they end', async () => {
    const { app, url } = await serve({ trustProxy: 'loopback' });
    const [{ handlers, closed }, entered, release] = [recorder(), deferred(), deferred()];
    app
      .use(connectionLimit({ max: 3, perAddress: 2 }))
      .ws('/ws', handlers)
      .sse('/sse', handlers);
    app.get('/', () => 'ok').get('/held', () => entered.resolve() ?? release);
    const ask = async (address) => {
      const { status, headers, text } = await request(url, '/', from(address));
      return status === 200 ? text : [status, headers['retry-after'], JSON.parse(text).detail];
    };

    const socket = await websocket(url, '/ws', from('2001:db8::1'));
    await sse(url, '/sse', from('2001:db8::2'));
    assert.deepEqual(await ask('2001:db8::3'), [429, '5', 'Over the limit of 2 connections for one address']);
    for (let i = 0; i < 4; i++) assert.equal(await ask('10.0.0.1'), 'ok');
    const held = request(url, '/held', from('10.0.0.1'));
    await entered;
    assert.deepEqual(await ask('10.0.0.2'), [503, '5', 'The server is at its limit of 3 connections']);
    await assert.rejects(websocket(url, '/ws', from('10.0.0.2')), { status: 503 });
    await (release.resolve('done') ?? held);
    assert.equal(await ask('10.0.0.2'), 'ok');
    await closed.next(socket.drop());
    assert.equal(await ask('2001:db8::3'), 'ok');
  });

  it('frees the place of a connection whose listeners were removed, before its close handler', async () => {
    const [{ app, url }, counter, closed] = [await serve(), new MemoryConnectionCounter(), deferred()];
    app.ws('/', connectionLimit({ max: 1, counter }), {
      open: (conn) => conn.removeAllListeners(),
      close: () => closed.resolve(counter.enter('a')),
    });
    (await websocket(url, '/')).drop();
    assert.deepEqual(await closed, { total: 1, own: 1 });
    counter.leave('unknown');
    assert.deepEqual(counter.enter('unknown'), { total: 2, own: 1 });
  });

  it('reports a counter that fails to leave, and answers all the same', async () => {
    for (const leave of [() => assert.fail('down'), () => Promise.reject(new Error('down'))]) {
      const { app, url, errors } = await serve();
      let total = 0;
      const counter = { enter: () => ({ total: ++total, own: 1 }), leave };
      app.use(connectionLimit({ max: 2, counter }));
      app.get('/', () => 'ok').ws('/ws', {});
      assert.equal((await request(url, '/')).status, 200);
      (await websocket(url, '/ws')).drop();
      assert.equal((await request(url, '/')).status, 503);
      for (const error of await errors.take(3)) assert.equal(error.message, 'down');
    }
  });

  it('gives its counter one name for every spelling of a network', async () => {
    const [{ app, url }, names] = [await serve({ trustProxy: 'loopback' }), []];
    const counter = { enter: (name) => (names.push(name), { total: 1, own: 1 }), leave() {} };
    app.get('/', connectionLimit({ counter }), () => 'ok');
    for (const [address, name] of Object.entries({
      '2001:DB8:0:1FF:0:0:0:1': '2001:db8:0:100::/56',
      '2001:0db8:0:100::': '2001:db8:0:100::/56',
      '1:2:3:4:5:6:1.2.3.4': '1:2:3::/56',
      '::2:3:4:5:6:7:8': '0:2:3::/56',
      'fe80::1%eth0': 'fe80::/56',
      '::': '::/56',
      '0:0:0:0:0:FFFF:c000:201': '192.0.2.1',
      '::ffff:1': '::/56',
    })) {
      await request(url, '/', from(address));
      assert.equal(names.pop(), name);
    }
  });

  it('refuses wrong options', () =>
    assertRefuses(connectionLimit, [
      [{ max: 0 }, /max/],
      [{ perIp: 1 }, /no option "perIp"/],
      [{ counter: {} }, /methods enter, leave/],
    ]));

  it('leaves a counter of its own once for each entry, and keeps no context alive', async () => {
    const { app, url } = await serve();
    const calls = [];
    const counter = {
      enter: async () => ({ total: calls.push('enter') > 2 ? 9 : 1, own: 1 }),
      leave: () => calls.push('leave'),
    };
    let context;
    const { handlers, closed } = recorder({ open: (_, ctx) => (context = new WeakRef(ctx)) });
    app.use(connectionLimit({ max: 1, counter })).ws('/', handlers);
    const client = await websocket(url, '/');
    for (let i = 0; i < 3; i++) await nextTurn().then(() => globalThis.gc());
    assert.equal(context.deref(), undefined);
    await closed.next(client.drop());
    await assert.rejects(websocket(url, '/'), { status: 503 });
    assert.deepEqual(calls, ['enter', 'leave', 'enter', 'leave']);
  });
});
