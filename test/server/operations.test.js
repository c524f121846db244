import assert from 'node:assert/strict';

import { Server as Engine } from 'tidewire/engine';

import { batches } from '../support/backend.js';
import { sse, websocket } from '../support/clients.js';
import { engineClient, next, watchEngine } from '../support/engine.js';
import { Inbox, range } from '../support/inbox.js';
import { recorder, serve } from '../support/server.js';

const nonZero = (counts) => Object.fromEntries(Object.entries(counts).filter(([, count]) => count > 0));

describe('stats', () => {
  it('counts connections, messages, queued bytes and closes', async () => {
    const { app, url } = await serve();
    const { handlers, opened, closed } = recorder({ message: (conn, data) => conn.send(data) });
    app.ws('/', handlers).sse('/sse', handlers);
    const [client] = [await websocket(url, '/'), await sse(url, '/sse')];
    const [socket, stream] = await opened.take(2);
    for (const text of ['a', 'bc']) client.socket.send(text);
    await client.messages.take(2);
    stream.send('x');
    const { connections, closes, writePath, writePathReason, batchedWrites, ...figures } = app.stats;
    assert.deepEqual(
      [writePath, writePathReason === undefined, batchedWrites > 0],
      [batches ? 'io_submit' : 'write', batches, batches],
    );
    assert.deepEqual([nonZero(connections), nonZero(closes)], [{ websocket: 1, sse: 1 }, {}]);
    assert.deepEqual(figures, {
      requests: 0,
      queuedBytes: 'data: x\n\n'.length,
      messagesReceived: 2,
      messagesSent: 2,
      bytesSent: 7,
      messagesDropped: 0,
    });
    socket.terminate();
    stream.close();
    await closed.take(2);
    const after = app.stats;
    assert.deepEqual(
      [nonZero(after.connections), nonZero(after.closes), after.messagesSent],
      [{}, { terminated: 1, 'server-close': 1 }, 3],
    );
  });

  it("counts an engine's session once, across its upgrade", async () => {
    const { app, url } = await serve();
    const { engine, sessions } = watchEngine(new Engine());
    app.handle('/engine.io/', engine.handler);
    const client = await engineClient(url);
    const session = await sessions.next();
    await next(client, 'upgrade');
    client.send('hi');
    await session.inbox.next();
    assert.deepEqual([app.stats.connections.websocket, app.stats.messagesReceived], [1, 1]);
    session.close();
    await session.closed;
    assert.deepEqual(nonZero(engine.stats.closes), { 'server-close': 1 });
  });
});

describe('close with a spread', () => {
  it('tells connections one after another, and serves the rest meanwhile', async () => {
    const { app, url } = await serve();
    const open = new Inbox();
    app.ws('/', {
      close() {
        const others = [...app.connections].filter((conn) => conn.readyState === 'open');
        for (const conn of others) conn.send('still here');
        open.push(others.length);
      },
    });
    const clients = [];
    for (const path of range(3, () => '/')) clients.push(await websocket(url, path));
    assert.throws(() => app.close({ timeout: 10, spread: 11 }), /spread must be a whole number from 0 to 10/);
    await app.close({ timeout: 20_000, spread: 900 });
    assert.ok(open.items[0] > 0);
    for (const { closed } of clients) assert.equal((await closed).code, 1012);
    assert.equal(clients[2].messages.items[0], 'still here');
  });
});
