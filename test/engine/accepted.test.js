import assert from 'node:assert/strict';
import { once } from 'node:events';

import { Server } from 'socket.io';
import { MemoryBroker } from 'tidewire';

import { websocket } from '../support/clients.js';
import { manualSession, next, socketIoClient, startBehindWs } from '../support/engine.js';
import { range } from '../support/inbox.js';

const WS_PATH = '/engine.io/?EIO=4&transport=websocket';

describe('engine on a socket that ws has accepted', () => {
  for (const transports of [['websocket'], ['polling', 'websocket']]) {
    it(`carries Socket.IO over ${transports.join(' then ')}`, async () => {
      const { url, engine, sessions } = await startBehindWs({}, { perMessageDeflate: transports.length > 1 });
      const io = new Server().bind(engine);
      const client = socketIoClient(url, { transports });
      const [[socket], session] = await Promise.all([once(io, 'connection'), sessions.next()]);
      if (session.transport.name === 'polling') await once(session, 'upgrade');
      socket.on('echo', (value, done) => done(value));
      const values = ['é', Buffer.from([0, 255]), Buffer.alloc(0), 'a'.repeat(600_000), ...range(1200)];
      assert.deepEqual(await Promise.all(values.map((value) => client.emitWithAck('echo', value))), values);
      assert.deepEqual([session.transport.name, socket.handshake.address], ['websocket', '127.0.0.1']);

      const last = next(client, 'last');
      socket.emit('last', 1);
      await engine.shutdown();
      assert.equal(await last, 1);
    });
  }

  it('sends a burst in order, and tells how a client left', async () => {
    const { url, sessions } = await startBehindWs();
    for (const leave of [(client) => client.socket.close(), (client) => client.drop()]) {
      const client = await websocket(url, WS_PATH);
      const session = await sessions.next();
      range(2048, (index) => session.send(String(index)));
      assert.deepEqual(
        (await client.messages.take(2049)).slice(1),
        range(2048, (index) => `4${index}`),
      );
      assert.equal(await session.drained(), true);
      leave(client);
      assert.equal((await session.closed).reason, 'transport close');
    }
  });

  it('closes a client that does not read, or that breaks the limit of ws', async () => {
    const { url, sessions } = await startBehindWs({ limits: { burstTimeout: 50 } }, { maxPayload: 10 });
    (await websocket(url, WS_PATH)).stall();
    const slow = (await sessions.next()).send(Buffer.alloc(20e6)).send(Buffer.alloc(20e6));
    (await websocket(url, WS_PATH)).socket.send('4'.repeat(11));
    const loud = await sessions.next();
    assert.deepEqual(
      [(await slow.closed).description.kind, (await loud.closed).reason],
      ['slow-reader', 'transport error'],
    );
  });

  it('closes the socket with 1008 for a refusal of the engine, of allowRequest or of middleware', async () => {
    const allowRequest = (request, done) => done(null, !request._query.denied);
    const { url, engine, refusals, sessions } = await startBehindWs({ allowRequest });
    engine.use((request, response, pass) => (request._query.answered ? response.end('no') : pass()));
    for (const query of ['sid=unknown', 'denied=1', 'answered=1'])
      assert.equal((await (await websocket(url, `${WS_PATH}&${query}`)).closed).code, 1008);
    assert.deepEqual([refusals.items.map(({ code }) => code), sessions.items], [[1, 4], []]);
    assert.match(await (await websocket(url, WS_PATH)).messages.next(), /^0\{/);
  });

  it("upgrades another node's session, though the probe comes before that node has agreed", async () => {
    const broker = new MemoryBroker();
    const [owner, forwarder] = [await startBehindWs({ broker }), await startBehindWs({ broker })];
    forwarder.engine.use((_, __, pass) => setTimeout(pass, 20));
    const { path } = await manualSession(owner.url);
    const client = await websocket(forwarder.url, path.replace('polling', 'websocket'));
    for (const packet of ['2probe', '5', '4up']) client.socket.send(packet);
    const session = await owner.sessions.next();
    session.send(await session.inbox.next());
    assert.deepEqual(await client.messages.take(2), ['3probe', '4up']);
  });
});
