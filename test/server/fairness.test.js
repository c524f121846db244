import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import http from 'node:http';

import { createServer } from 'tidewire';

import { afterTest } from '../support/cleanup.js';
import { sse, websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { Inbox, range } from '../support/inbox.js';
import { serve } from '../support/server.js';

const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

describe('users who share a server', () => {
  it('take turns at streams whose sources are always ready', async () => {
    const { app, url } = await serve();
    let [made, most, running] = [0, 0, true];
    app.get('/', function* () {
      for (let i = 0; i < 30; i++) {
        block(1);
        made++;
        yield 'x';
      }
    });
    (function count() {
      [most, made] = [Math.max(most, made), 0];
      if (running) setImmediate(count);
    })();
    const responses = await Promise.all(range(3, () => request(url, '/')));
    running = false;
    assert.deepEqual(new Set(responses.map(({ text }) => text)), new Set(['x'.repeat(30)]));
    // Each row takes at least a millisecond, so a slow machine only makes this smaller.
    assert.ok(most < 20, `${most} rows in one turn`);
  });

  it('all go on while one of them uses up every turn', async () => {
    const { app, url } = await serve();
    app.ws('/', { message: (conn, data) => data === 'last' && conn.send(block(6)) });
    app.get('/', function* () {
      for (let i = 0; i < 20; i++) yield block(1);
    });
    const { socket } = await websocket(url, '/');
    const round = () => range(40, (index) => socket.send(index === 39 ? 'last' : 'more'));
    socket.on('message', round);
    round();
    assert.equal((await request(url, '/')).text, 'timed-out'.repeat(20));
  });

  it("do not see what another's handler entered into the async context", async () => {
    const storage = new AsyncLocalStorage();
    afterTest(() => storage.disable());
    const { app, url } = await serve();
    const swap = (name) => [storage.getStore() ?? 'nobody', storage.enterWith(name)][0];
    app.get('/', () => swap('request')).ws('/', { message: (conn, name) => conn.send(swap(name)) });
    for (const name of ['alice', 'bob']) {
      assert.equal((await request(url, '/')).text, 'nobody');
      const { socket, messages } = await websocket(url, '/');
      socket.send(name);
      assert.notEqual(await messages.next(), 'alice');
    }
  });

  it("time out in no other user's async context", async () => {
    const storage = new AsyncLocalStorage();
    afterTest(() => storage.disable());
    const { app, url } = await serve({ limits: { upgradeTimeout: 40 } });
    const seen = new Inbox();
    app.get('/{user}', (ctx) => {
      ctx.signal.onabort = () => seen.push([ctx.params.user, storage.getStore() ?? ctx.params.user]);
      // The first deadline starts the timer that all share.
      storage.enterWith(ctx.params.user);
      return ctx.closed;
    });
    await Promise.all(
      ['/alice', '/bob'].map((path) => assert.rejects(websocket(url, path), { status: 503 })),
    );
    for (const [user, context] of await seen.take(2)) assert.equal(context, user);
  });

  it("keep a busy stream under the timeout of a server that is somebody else's", async () => {
    const owner = http.createServer().setTimeout(300).listen(0, '127.0.0.1');
    await once(owner, 'listening');
    const app = createServer().attach(owner);
    afterTest(() => app.close({ timeout: 0 }).then(() => owner.close()));
    app.sse('/', {
      open(conn) {
        const timer = setInterval(() => conn.send('tick'), 20);
        conn.on('close', () => clearInterval(timer));
      },
    });
    const client = await sse(`http://127.0.0.1:${owner.address().port}`, '/');
    assert.equal((await Promise.race([client.messages.take(35), client.closed])).length, 35);
  });
});
