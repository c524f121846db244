import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { connectionLimit } from 'tidewire/middleware';

import { sse, websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { deferred } from '../support/inbox.js';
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
    for (let i = 0; i < 3; i++) globalThis.gc(await nextTurn());
    assert.equal(context.deref(), undefined);
    await closed.next(client.drop());
    await assert.rejects(websocket(url, '/'), { status: 503 });
    assert.deepEqual(calls, ['enter', 'leave', 'enter', 'leave']);
  });
});
