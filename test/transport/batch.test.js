// The writes of one turn, which on Linux leave in one system call. Without that, all of this holds too.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, fstatSync, openSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { promisify } from 'node:util';

import { batches } from '../support/backend.js';
import { afterTest } from '../support/cleanup.js';
import { ndjson, rawWebSocket, sse, websocket } from '../support/clients.js';
import { itUnless } from '../support/differences.js';
import { rawSocket } from '../support/http.js';
import { range } from '../support/inbox.js';
import { recorder, serve } from '../support/server.js';
import { certificate, tempFolder } from '../support/system.js';

async function start(options, listen) {
  const server = await serve(options, listen);
  const events = recorder({
    open: (conn, ctx) => events.opened.push(Object.assign(conn, { tcp: ctx.raw.request.socket })),
    error() {},
  });
  server.app.ws('/', events.handlers).sse('/', events.handlers).ndjson('/lines', events.handlers);
  const join = async (connect = websocket, path = '/') => ({
    client: await connect(server.url, path, { ca: listen?.cert }),
    conn: await events.opened.next(),
  });
  return { ...server, ...events, join };
}

async function several(count, join) {
  const peers = [];
  while (peers.length < count) peers.push(await join());
  return peers;
}

describe('the writes of a turn', () => {
  const itOnNode = itUnless('raw');

  it('reach every kind of plain socket, and are counted', async () => {
    const { app, join } = await start();
    const peers = [await join(), await join(sse), await join(ndjson, '/lines')];
    for (const { conn } of peers) for (const text of ['all', conn.id]) conn.send(text);
    for (const { conn, client } of peers) assert.deepEqual(await client.messages.take(2), ['all', conn.id]);
    assert.equal(app.stats.batchedWrites, batches ? 3 : 0);
  });

  itOnNode('go one by one if batchWrites is off, and under TLS', async function () {
    for (const [options, listen, reason] of [
      [{ batchWrites: false }, undefined, 'batchWrites is off'],
      [{}, certificate(this), 'every listener has TLS'],
    ]) {
      const { app, join } = await start(options, listen);
      const { conn, client } = await join();
      conn.send('x');
      assert.equal(await client.messages.next(), 'x');
      const { writePath, writePathReason, batchedWrites } = app.stats;
      assert.deepEqual([writePath, writePathReason, batchedWrites], ['write', reason, 0]);
    }
    await assert.rejects(serve({ batchWrites: 'no' }), /batchWrites must be a boolean/);
  });

  it('go one by one where koffi cannot load, and say so', async () => {
    const program = `import { createServer } from 'tidewire'; console.log(createServer().stats.writePathReason);`;
    const flags = ['--no-addons', '--input-type=module', '-e', program];
    assert.match(
      (await promisify(execFile)(process.execPath, flags)).stdout,
      /koffi could not be loaded|no io_submit/,
    );
  });

  it('stay whole and in order when sockets take them in part, or not at all', async () => {
    const { join } = await start();
    const peers = [await join(), await join(sse), await join(), await join(ndjson, '/lines'), await join()];
    const slow = peers.slice(1, 4);
    const text = (peer, index) => `${peer.conn.id} ${index} `.padEnd(15_001, 'x');
    for (const { client } of slow) client.stall();
    let sent = 0;
    for (; slow.some(({ conn }) => conn.bufferedAmount === 0); sent++) {
      assert.ok(sent < 3000);
      for (const peer of peers) peer.conn.send(text(peer, sent));
      await nextTurn();
    }
    for (const { client } of slow) client.flow();
    for (const peer of peers)
      assert.deepEqual(
        await peer.client.messages.take(sent),
        range(sent, (index) => text(peer, index)),
      );
  });

  it('stay whole when a socket takes a long text in part', async () => {
    const { join } = await start();
    const peers = await several(3, join);
    const text = (index) =>
      range(40_000, (at) => at + index)
        .join()
        .slice(0, [1025, 65_535, 65_536, 200_000][index % 4]);
    for (const { client } of peers) client.stall();
    let sent = 0;
    for (; peers.some(({ conn }) => conn.bufferedAmount === 0); await nextTurn(sent++)) {
      const shared = text(sent);
      for (const { conn } of peers) conn.send(shared);
    }
    for (const { client } of peers) client.flow();
    const expected = range(sent, text);
    for (const { client } of peers) assert.deepEqual(await client.messages.take(sent), expected);
  });

  itUnless('pipelining')(
    'include small HTTP responses, whole and in order for a client that reads late',
    async () => {
      const { app, port } = await serve();
      const body = (n) => `é${n}`.padEnd(2000, '.');
      let [served, stalled] = [0, false];
      app.get('/{n}', async (ctx) => {
        served++;
        stalled ||= ctx.raw.request.socket.writableLength > 0;
        return body(await ctx.params.n);
      });
      const socket = (await rawSocket(port)).pause();
      const ask = (n, more = '') => socket.write(`GET /${n} HTTP/1.1\r\nHost: a\r\n${more}\r\n`);
      let asked = 0;
      while (!stalled) {
        assert.ok(asked < 20_000);
        ask(asked++);
        while (served < asked) await nextTurn();
        await nextTurn();
      }
      ask(asked++, 'Connection: close\r\n');
      const bodies = Buffer.from(await socket.resume().ended, 'latin1')
        .toString()
        .split(/HTTP\/1.1 200 .*?\r\n\r\n/s);
      assert.deepEqual(bodies, ['', ...range(asked, body)]);
    },
  );

  it('reach all when they are more than one call holds', async () => {
    const { join } = await start();
    const peers = await several(300, join);
    const text = ({ id }) => id.repeat(id < 'M' ? 800 : 1);
    for (const { conn } of peers) conn.send(text(conn));
    for (const { conn, client } of peers) assert.equal(await client.messages.next(), text(conn));
  });

  itOnNode('go on past a socket that was reset', async () => {
    const { port, join, opened, closed } = await start();
    const before = await join();
    const socket = await rawWebSocket(port, '/');
    const doomed = await opened.next();
    const after = await join();
    // Paused, it learns of the reset only by writing.
    doomed.pause();
    await socket.resetAndDestroy().ended;
    for (const conn of [before.conn, doomed, after.conn]) conn.send(conn.id);
    for (const { conn, client } of [before, after]) assert.equal(await client.messages.next(), conn.id);
    assert.equal((await closed.next()).kind, 'connection-lost');
  });

  for (const [name, connect] of Object.entries({ WebSocket: websocket, SSE: sse })) {
    for (const when of ['before the flush', 'in a drain listener of the flush']) {
      itOnNode(`never reach the new owner of a ${name}'s descriptor that closed ${when}`, async () => {
        const { join: add, closed } = await start({ limits: { highWaterMark: 1 } });
        const [first, doomed, last] = await several(3, () => add(connect));
        const [path, files] = [join(tempFolder(), 'file'), []];
        afterTest(() => files.forEach((fd) => closeSync(fd)));
        const reuse = () => {
          const { fd } = doomed.conn.tcp._handle;
          doomed.conn.tcp.destroy();
          while (files.at(-1) !== fd) assert.ok(files.push(openSync(path, 'a')) < 500);
        };
        for (const { conn } of [first, doomed, last]) conn.send(conn.id);
        if (when === 'before the flush') reuse();
        else await once(first.conn.once('drain', reuse), 'drain');
        for (const { conn, client } of [first, last]) assert.equal(await client.messages.next(), conn.id);
        await closed.next();
        assert.equal(fstatSync(files.at(-1)).size, 0);
      });
    }
  }
});
