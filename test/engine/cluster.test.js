import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mock } from 'node:test';
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';

import { cors, MemoryBroker } from 'tidewire';
import { attach, Server } from 'tidewire/engine';

import { afterTest } from '../support/cleanup.js';
import { websocket } from '../support/clients.js';
import { differs } from '../support/differences.js';
import { engineClient, manualSession, nodeServer, startEngine, watchEngine } from '../support/engine.js';
import { open, rawSocket, request } from '../support/http.js';
import { deferred, Inbox, range } from '../support/inbox.js';
import { redisBroker, startRedis, until } from '../support/redis.js';
import { serve } from '../support/server.js';
import { certificate, PROVIDERS, webTransport } from '../support/webtransport.js';

const KiB = 1024;
const MiB = 1024 * KiB;

/** A broker that records what is sent. `intercept`, if set, is called in place of each send. */
function tappedBroker() {
  const { relay } = new MemoryBroker();
  const tap = { sent: [], listeners: [], intercept: undefined };
  tap.relay = {
    listen: (address, listener) => tap.listeners.push(listener) && relay.listen(address, listener),
    send(address, data) {
      tap.sent.push({ address, data });
      const pass = () => relay.send(address, data);
      return tap.intercept ? tap.intercept(data, pass, address) : pass();
    },
  };
  return tap;
}

async function onRoute(options, ...middleware) {
  const host = await serve();
  const watched = watchEngine(new Server(options));
  host.app.handle('/engine.io/', ...middleware, watched.engine.handler);
  return { ...host, ...watched };
}

async function onNodeServer(options) {
  const host = await nodeServer();
  return { ...host, ...watchEngine(attach(host.server, options)) };
}

/** Two nodes. `begin` opens a session on the owner, whose further requests go to the forwarder. */
async function startPair(options, start = startEngine) {
  const broker = options?.broker ?? tappedBroker();
  const [owner, forwarder] = [await start({ broker, ...options }), await start({ broker, ...options })];
  async function begin(query) {
    const local = await manualSession(owner.url, query);
    const session = await owner.sessions.next();
    const poll = (more) => request(forwarder.url, local.path, more);
    const post = (body, headers) => poll({ method: 'POST', body, headers });
    const connect = (more) => websocket(forwarder.url, local.path.replace('polling', 'websocket'), more);
    async function hold() {
      const answer = poll();
      answer.catch(() => {});
      await until(() => session.transport.writable);
      return { answer };
    }
    async function upgrade(more) {
      const client = await connect(more);
      for (const packet of ['2probe', '5']) client.socket.send(packet);
      await once(session, 'upgrade');
      assert.equal(await client.messages.next(), '3probe');
      return client;
    }
    return { local, path: local.path, session, poll, post, connect, hold, upgrade };
  }
  return { broker, owner, forwarder, begin };
}

async function assertClosed(session, reason, kind, pattern = /./) {
  const closed = await session.closed;
  assert.deepEqual([closed.reason, closed.description?.kind], [reason, kind]);
  if (kind) assert.match(closed.description.message, pattern);
}

/** Sends numbered messages, with no regard for the queue, until the session is behind by `amount` or closed. */
async function flood(session, amount) {
  let count = 0;
  while (session.readyState === 'open' && session.bufferedAmount < amount) {
    assert.ok(count < 1000, 'the queue never grew');
    session.send(`${count++}:`.padEnd(64 * KiB, '.'));
    await turn();
  }
  return count;
}

describe('an engine with a broker', () => {
  describe('options and ids', () => {
    it('refuses wrong options by name', () => {
      const broker = new MemoryBroker();
      for (const [options, message] of [
        [{ broker: 'redis://127.0.0.1:1' }, /broker must be a broker with a relay/],
        [{ cluster: {} }, /cluster needs a broker/],
        [{ broker, cluster: { timeot: 1 } }, /no option "timeot"/],
        [{ broker, cluster: { timeout: 0 } }, /cluster.timeout/],
        [{ broker, cluster: { name: 1 } }, /cluster.name/],
      ])
        assert.throws(() => new Server(options), { code: 'ERR_INVALID_OPTION', message });
    });

    it('loads nothing of this without one', () => {
      const script = `
        import { Session } from 'node:inspector';
        import { once } from 'node:events';
        import { createServer, get } from 'node:http';
        import { MemoryBroker } from 'tidewire';
        import { attach } from 'tidewire/engine';
        const inspector = new Session();
        let loaded = false;
        inspector.connect();
        inspector.on('Debugger.scriptParsed', ({ params }) => (loaded ||= params.url.includes('/engine/cluster/')));
        inspector.post('Debugger.enable');
        for (const options of [{}, { broker: new MemoryBroker() }]) {
          const server = createServer().listen(0, '127.0.0.1');
          attach(server, options);
          await once(server, 'listening');
          await once(get('http://127.0.0.1:' + server.address().port + '/engine.io/?EIO=4&transport=polling'), 'response');
          console.log(loaded);
        }
        process.exit();`;
      const output = execFileSync(process.execPath, ['--input-type=module', '-e', script], {
        encoding: 'utf8',
        env: { ...process.env, NO_COLOR: '1' },
      });
      assert.equal(output, 'false\ntrue\n');
    });

    it('puts its name before each id, also a custom one, and into the cookie', async () => {
      const { owner, begin } = await startPair({ cookie: true });
      const first = await begin();
      assert.match(first.session.id, /^[\w-]{16}\.[\w-]{20}$/);
      assert.ok(first.local.handshake.headers['set-cookie'][0].startsWith(`io=${first.session.id};`));
      owner.engine.generateId = async () => 'ada.1';
      const { session, post } = await begin();
      assert.equal(session.id, `${first.session.id.slice(0, 17)}ada.1`);
      await post('4hi');
      assert.equal(await session.inbox.next(), 'hi');
    });

    it('refuses forged ids, and makes no address of them but a well-formed one', async () => {
      const { broker, owner, forwarder, begin } = await startPair();
      const node = (await begin()).session.id.slice(0, 16);
      const refused = async (url, sid) => {
        const path = `/engine.io/?EIO=4&sid=${encodeURIComponent(sid)}&transport=`;
        for (const options of [{}, { method: 'POST', body: '4x' }]) {
          const { status, json } = await request(url, `${path}polling`, options);
          assert.deepEqual([status, json.code], [400, 1]);
        }
        await assert.rejects(websocket(url, `${path}websocket`), { status: 400, message: /ID unknown/ });
      };
      for (const sid of ['x', '__proto__', `${node}x`, 'topic:{a}*\r\nabcd.x', `${'é'.repeat(16)}.x`])
        await refused(forwarder.url, sid);
      await refused(owner.url, `${node}.x`);
      assert.deepEqual(broker.sent, []);

      for (const sid of [`${node}.x`, `${'a'.repeat(16)}.:other`]) await refused(forwarder.url, sid);
      for (const { address } of broker.sent) assert.match(address, /^engine:1:[\da-f]{12}:[\w-]{16}$/);
      assert.equal(forwarder.refusals.items.length, 21);
      // It would wait for anything that was still held.
      await forwarder.engine.shutdown({ timeout: 60_000 });
    });

    it('serves no session of an engine with another name', async () => {
      const { broker, begin } = await startPair();
      const other = await startEngine({ broker, cluster: { name: 'admin' } });
      const { path, session } = await begin();
      assert.equal((await request(other.url, path, { method: 'POST', body: '4x' })).json.code, 1);
      assert.deepEqual(session.inbox.items, []);
    });
  });

  for (const [where, start] of Object.entries({ 'a Node server': startEngine, 'a route': onRoute })) {
    describe(`on ${where}`, () => {
      it('answers polls and posts as the owner does', async () => {
        const { begin } = await startPair({ cors: { origin: true } }, start);
        const { local, session, poll, post } = await begin();
        const shape = ({ status, headers, bytes }) => [status, { ...headers, date: '' }, bytes];
        const headers = { origin: 'https://app.example', 'accept-encoding': 'gzip' };
        for (const data of ['é', Buffer.from([0, 255]), 'z'.repeat(5000), randomBytes(MiB)]) {
          session.send(data);
          const direct = await local.poll({ headers });
          session.send(data);
          assert.deepEqual(shape(await poll({ headers })), shape(direct));
        }
        session.send('z'.repeat(5000));
        assert.equal(String(gunzipSync((await poll({ headers })).bytes)), `4${'z'.repeat(5000)}`);

        const long = 'x'.repeat(900_000);
        assert.deepEqual(
          shape(await post(`4é\x1ebAP8=\x1e4${long}`, headers)),
          shape(await local.post('4a', headers)),
        );
        assert.deepEqual(session.inbox.items, ['é', Buffer.from([0, 255]), long, 'a']);
        assert.deepEqual(shape(await poll({ method: 'PUT' })), shape(await local.poll({ method: 'PUT' })));
      });

      it('upgrades with what was queued, and refuses what comes after', async () => {
        const { begin } = await startPair({}, start);
        const { session, hold, connect, poll } = await begin();
        const { answer } = await hold();
        const client = await connect();
        client.socket.send('2probe');
        assert.deepEqual([await client.messages.next(), (await answer).text], ['3probe', '6']);
        session.send('queued').on('message', (data) => session.send(data));
        const sent = ['4', '4é', Buffer.alloc(0), randomBytes(900_000), ...range(500, (n) => `4${n}`)];
        for (const packet of ['5', ...sent]) client.socket.send(packet);
        assert.deepEqual(await client.messages.take(sent.length + 1), ['4queued', ...sent]);
        assert.equal(session.transport.name, 'websocket');

        assert.match((await poll()).json.detail, /moved to another transport/);
        assert.match((await (await connect()).closed).message, /has upgraded/);
        session.send('last').close();
        assert.deepEqual([(await client.closed).code, client.messages.items], [1000, ['4last']]);
        await assertClosed(session, 'forced close');
      });

      for (const side of ['owner', 'forwarder']) {
        it(`keeps sessions working until their turn in a spread shutdown of the ${side}`, async () => {
          const pair = await startPair({}, start);
          const [first, polling, upgrading, last] = [
            await pair.begin(),
            await pair.begin(),
            await pair.begin(),
            await pair.begin(),
          ];
          const early = await first.upgrade();
          const [held, released] = [await polling.hold(), await upgrading.hold()];
          const late = await last.upgrade();
          const { app, engine } = pair[side];
          // The test moves the clock from one turn to the next.
          let now = Math.ceil(performance.now());
          const clock = mock.method(performance, 'now', () => now);
          afterTest(() => clock.mock.restore());
          const terms = { timeout: 60_000, spread: 400 };
          const stopped = app && start === onRoute ? app.close(terms) : engine.shutdown(terms);
          assert.equal((await early.closed).code, 1012);

          polling.session.send('a');
          assert.deepEqual([(await held.answer).text, (await polling.post('4b')).text], ['4a', 'ok']);
          const { answer } = await polling.hold();
          const moved = await upgrading.upgrade();
          await released.answer;
          for (const [{ session }, client] of [
            [upgrading, moved],
            [last, late],
          ]) {
            session.on('message', (data) => session.send(data));
            client.socket.send('4echo');
            assert.equal(await client.messages.next(), '4echo');
          }

          now += 100;
          assert.deepEqual([(await answer).text, upgrading.session.readyState], ['1', 'open']);
          now += 100;
          assert.deepEqual([(await moved.closed).code, last.session.readyState], [1012, 'open']);
          now += 100;
          assert.equal((await late.closed).code, 1012);
          await stopped;
        });

        it(`sends what is queued and asks for a reconnect when the ${side} shuts down`, async () => {
          const pair = await startPair({}, start);
          const [polling, upgraded] = [await pair.begin(), await pair.begin()];
          const { answer } = await polling.hold();
          const client = await upgraded.upgrade();
          const sent = range(40, (n) => `${n}`.padEnd(100_000));
          for (const data of sent) upgraded.session.send(data);
          const { app, engine } = pair[side];
          await (app ? app.close({ timeout: 60_000 }) : engine.shutdown({ timeout: 60_000 }));
          assert.deepEqual([(await answer).text, (await client.closed).code], ['1', 1012]);
          assert.deepEqual(
            client.messages.items,
            sent.map((data) => `4${data}`),
          );
          for (const { session } of [polling, upgraded])
            await assertClosed(session, 'forced close', 'server-shutdown');
        });
      }
    });
  }

  describe('checks', () => {
    it('runs middleware and the headers event once, where the request lands, and relays no credentials', async () => {
      const { broker, owner, forwarder, begin } = await startPair({ strictOrigin: true });
      const { session, poll, post, connect } = await begin();
      const calls = [];
      for (const [name, { engine }] of Object.entries({ owner, forwarder })) {
        engine.use(
          (req, res, next) => calls.push(name) && next(req.headers.cookie ? undefined : new Error()),
        );
        engine.on(
          'headers',
          (headers, req) => calls.push(`${name} headers`) && (headers['x-seen'] = req.headers.cookie),
        );
      }
      const headers = { cookie: 'secret' };
      session.send('a');
      for (const answer of [await poll({ headers }), await post('4b', headers), await connect({ headers })])
        assert.equal(answer.headers['x-seen'], 'secret');
      assert.deepEqual(calls, range(3, () => ['forwarder', 'forwarder headers']).flat());
      assert.ok(broker.sent.every(({ data }) => !data.includes('secret')));

      const foreign = { ...headers, origin: 'https://other.example' };
      assert.deepEqual([(await post('4c')).status, (await post('4c', foreign)).status], [400, 403]);
      await assert.rejects(connect({ headers: foreign }), { status: 403 });
      assert.deepEqual(session.inbox.items, ['b']);
    });

    it("stands behind a route's middleware, also one that has read the body", async () => {
      const bodies = [];
      const read = async (ctx, next) => bodies.push(await ctx.text()) && next();
      const policy = cors({ origin: ['https://app.example'] });
      const { begin } = await startPair({}, (options) => onRoute(options, policy, read));
      const { session, post, connect } = await begin();
      const { headers } = await post('4a', { origin: 'https://app.example' });
      assert.deepEqual(
        [headers['access-control-allow-origin'], bodies, session.inbox.items],
        ['https://app.example', ['', '4a'], ['a']],
      );
      await assert.rejects(connect({ origin: 'https://other.example' }), { status: 403 });
    });

    it('refuses what the owner would, in the same words', async () => {
      const { owner, forwarder, begin } = await startPair({ allowUpgrades: false });
      const { path, connect, session } = await begin();
      for (const wrong of [path.replace('EIO=4', 'EIO=3'), path.replace('polling', 'x'), `${path}&j=0`]) {
        const [direct, relayed] = [await request(owner.url, wrong), await request(forwarder.url, wrong)];
        assert.deepEqual([relayed.status, relayed.text], [400, direct.text]);
        assert.equal(
          (await forwarder.refusals.next()).context.name,
          (await owner.refusals.next()).context.name,
        );
      }
      await assert.rejects(connect(), { status: 400, message: /allowUpgrades is off/ });
      assert.equal(session.readyState, 'open');
    });

    it('holds bodies and messages to maxHttpBufferSize, before they reach the broker', async () => {
      const { broker, begin } = await startPair({ maxHttpBufferSize: 1000 });
      const large = '4'.padEnd(1001, 'x');
      for (const headers of [{}, { 'transfer-encoding': 'chunked' }]) {
        const { session, post } = await begin();
        const { status, json } = await post(large, headers);
        assert.equal(status, 413);
        assert.match(json.detail, /over maxHttpBufferSize of 1000/);
        await assertClosed(session, 'transport error', 'message-too-large', /maxHttpBufferSize/);
      }
      const { session, upgrade } = await begin();
      const client = await upgrade();
      client.socket.send(large);
      assert.equal((await client.closed).code, 1009);
      await assertClosed(
        session,
        'transport error',
        'message-too-large',
        /1001 bytes, over maxHttpBufferSize/,
      );
      assert.ok(broker.sent.every(({ data }) => !data.includes('xxxxxxxx')));
    });

    it('closes a session for a malformed packet, or for polls that overlap across nodes', async () => {
      const { begin } = await startPair();
      const [posting, upgraded, polling] = [await begin(), await begin(), await begin()];
      assert.equal((await posting.post('4a\x1e9')).status, 400);
      const client = await upgraded.upgrade();
      for (const packet of ['4a', '9', '4b']) client.socket.send(packet);
      assert.equal((await client.closed).code, 1002);
      for (const { session } of [posting, upgraded]) {
        await assertClosed(session, 'parse error', 'protocol-error', /no packet type/);
        assert.deepEqual(session.inbox.items, ['a']);
      }
      const { answer } = await polling.hold();
      assert.deepEqual([(await polling.local.poll()).status, (await answer).text], [400, '1']);
    });
  });

  describe('protocols', () => {
    it('keeps binary intact in protocol 3, and as base64', async () => {
      const { begin } = await startPair({ allowEIO3: true });
      const bytes = Buffer.from([0, 255]);
      const { session, poll, post, upgrade } = await begin('EIO=3');
      const payload = Buffer.from([1, 3, 255, 4, 0, 255]);
      session.on('message', (data) => session.send(data));
      await post(payload, { 'content-type': 'application/octet-stream' });
      assert.deepEqual((await poll()).bytes, payload);
      const client = await upgrade();
      for (const packet of [Buffer.from([4, 0, 255]), '2', Buffer.from([2, 65])]) client.socket.send(packet);
      assert.deepEqual(await client.messages.take(3), [Buffer.from([4, 0, 255]), '3', '3A']);
      assert.deepEqual(session.inbox.items, [bytes, bytes]);

      const textual = await begin('EIO=4&b64=1');
      const { messages } = await textual.upgrade();
      textual.session.send(bytes);
      assert.equal(await messages.next(), 'bAP8=');
    });

    it('compresses on the forwarder, but not a message that asks not to be', async () => {
      const { begin } = await startPair({ perMessageDeflate: true });
      const { session, upgrade } = await begin();
      const { tcp, messages } = await upgrade();
      const text = 'z'.repeat(10_000);
      for (const compress of [true, false, true]) {
        const before = tcp.bytesRead;
        session.send(text, { compress });
        assert.deepEqual([await messages.next(), tcp.bytesRead - before < 1000], [`4${text}`, compress]);
      }
    });

    it('takes an upgrade to WebTransport', async () => {
      const kind = PROVIDERS['HTTP/2'];
      const options = { transports: ['polling', 'webtransport'], cors: { origin: kind.origin } };
      const { forwarder, begin } = await startPair(options);
      const { url } = await forwarder.engine.listenWebTransport({
        ...certificate,
        provider: kind.provider(),
      });
      const { session } = await begin();
      const join = async (sid) => {
        const client = await webTransport(kind, `${url}/engine.io/`);
        client.channel.send(`0{"sid":"${sid}"}`);
        return client;
      };
      for (const sid of [`${session.id}x`, 'x']) {
        (await join(sid)).closed.catch(() => {});
        assert.equal((await forwarder.refusals.next()).code, 1);
      }
      session.send('queued').on('message', (data) => session.send(data));
      const client = await join(session.id);
      for (const packet of ['2probe', '5', Buffer.from([1])]) client.channel.send(packet);
      assert.deepEqual(await client.messages.take(3), ['3probe', '4queued', Buffer.from([1])]);
      assert.equal(session.transport.name, 'webtransport');
      client.drop();
      await assertClosed(session, 'transport close');
    });

    it('keeps a session alive that answers pings or is uploading, and ends a silent one', async () => {
      const { forwarder, begin } = await startPair({ pingInterval: 200, pingTimeout: 400 });
      const { session, upgrade } = await begin();
      const client = await upgrade();
      assert.equal(await client.messages.next(), '2');
      client.socket.send('3');
      await once(session, 'heartbeat');
      const pings = new Inbox();
      session.on('packetCreate', pings.push);

      const uploader = await begin();
      const head = `POST ${uploader.path} HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n4\r\n`;
      const post = await rawSocket(forwarder.port, head);
      const fin = differs('life');
      await until(() => {
        client.socket.send('4', { fin });
        post.write('1\r\nx\r\n');
        return pings.items.length > 3;
      });
      assert.deepEqual([session.readyState, uploader.session.readyState], ['open', 'open']);
      for (const silent of [session, uploader.session])
        await assertClosed(silent, 'ping timeout', 'heartbeat-timeout');
      assert.deepEqual([(await client.closed).code, await post.ended], [1006, '']);
    });
  });

  describe('a client that leaves', () => {
    it('is noticed during a poll, a post and on a WebSocket', async () => {
      const { forwarder, begin } = await startPair();
      const polling = await begin();
      const poll = await rawSocket(forwarder.port, `GET ${polling.path} HTTP/1.1\r\nHost: a\r\n\r\n`);
      await until(() => polling.session.transport.writable);
      poll.destroy();
      await assertClosed(polling.session, 'transport error', 'connection-lost', /poll connection closed/);

      const posting = await begin();
      const head = `POST ${posting.path} HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n4`;
      const arrived = once(forwarder.server, 'request');
      const post = await rawSocket(forwarder.port, head);
      await arrived;
      post.destroy();
      await assertClosed(
        posting.session,
        'transport error',
        'connection-lost',
        /data request connection closed/,
      );

      const [dropping, closing] = [await begin(), await begin()];
      (await dropping.upgrade()).drop();
      await assertClosed(dropping.session, 'transport close', 'connection-lost');
      const { socket } = await closing.upgrade();
      const sent = range(30, (n) => `${n}`.padEnd(100_000));
      for (const data of sent) socket.send(`4${data}`);
      socket.close();
      await assertClosed(closing.session, 'transport close');
      assert.deepEqual(closing.session.inbox.items, sent);
    });

    it('leaves the session on polling if it gives an upgrade up, as does a forwarder that drains', async () => {
      const { forwarder, begin } = await startPair();
      const { local, session, connect } = await begin();
      const probe = async () => {
        const client = await connect();
        client.socket.send('2probe');
        await client.messages.next();
        return client;
      };
      (await probe()).drop();
      await until(() => !session.upgrading);
      const client = await probe();
      await forwarder.engine.shutdown();
      assert.equal((await client.closed).code, 1012);
      await assert.rejects(connect(), { status: 503, message: /shutting down/ });
      session.send('still');
      assert.equal((await local.poll()).text, '4still');
    });
  });

  describe('a shutdown', () => {
    for (const side of ['owner', 'forwarder']) {
      it(`of the ${side} lets polls that come during it fetch the queue`, async () => {
        const pair = await startPair();
        const [{ session, poll }, slow] = [await pair.begin(), await pair.begin()];
        // This one keeps the shutdown going.
        const client = await slow.upgrade();
        client.stall();
        await flood(slow.session, MiB);
        session.send('queued');
        const stopped = pair[side].engine.shutdown({ timeout: 60_000 });
        assert.deepEqual([(await poll()).text, (await poll()).text], ['4queued', '6\x1e1']);
        await assertClosed(session, 'forced close', 'server-shutdown');
        client.flow();
        await stopped;
      });
    }
  });

  describe('backpressure', () => {
    it("shows a slow reader in the owner's queue, and loses nothing", async () => {
      const { begin } = await startPair({ limits: { maxBufferedAmount: 64 * MiB } });
      const { session, upgrade } = await begin();
      const client = await upgrade();
      client.stall();
      const count = await flood(session, 16 * MiB);
      assert.equal(session.transport.writable, false);
      const drained = session.drained();
      client.flow();
      assert.equal(await drained, true);
      assert.deepEqual(
        (await client.messages.take(count)).map((text) => parseInt(text.slice(1))),
        range(count),
      );
    });

    it('closes a reader at the cap, and delays no other', async () => {
      const { begin } = await startPair();
      const [slow, healthy] = [await begin(), await begin()];
      const [stalled, client] = [await slow.upgrade(), await healthy.upgrade()];
      stalled.stall();
      await flood(slow.session, Infinity);
      await assertClosed(slow.session, 'transport error', 'slow-reader', /maxBufferedAmount/);
      healthy.session.send('fine');
      assert.equal(await client.messages.next(), '4fine');
      stalled.flow();
      assert.equal((await stalled.closed).code, 1013);
    });

    it('passes a burst far above the cap to a healthy reader', async () => {
      const { begin } = await startPair({ limits: { maxBufferedAmount: 64 * KiB } });
      const { session, upgrade } = await begin();
      const { messages } = await upgrade();
      const sent = [randomBytes(12 * MiB), ...range(100, () => randomBytes(50 * KiB))];
      for (const data of sent) session.send(data);
      assert.ok(Buffer.concat(await messages.take(sent.length)).equals(Buffer.concat(sent)));
    });

    it('keeps a client that takes longer than writeTimeout over one message', async () => {
      const { begin } = await startPair({ limits: { writeTimeout: 1000 } });
      const { session, upgrade } = await begin();
      const client = await upgrade();
      let mark = 0;
      client.tcp.on('data', async () => {
        if (client.tcp.bytesRead - mark < MiB) return;
        mark = client.tcp.bytesRead;
        client.stall();
        await sleep(50);
        client.flow();
      });
      session.send(Buffer.alloc(40 * MiB));
      for (let n = 0; n < 16; n++) session.send(Buffer.alloc(MiB));
      assert.equal(await session.drained(), true);
      await client.messages.take(17);
    });

    it("sends a poll's answer only as it is read, and ends the session if it is not", async () => {
      const { broker, forwarder, begin } = await startPair({ limits: { writeTimeout: 500 } });
      const { session, path } = await begin();
      session.send('x'.repeat(40 * MiB));
      await open(forwarder.url, path);
      await assertClosed(session, 'transport error', 'connection-lost');
      assert.ok(broker.sent.reduce((size, { data }) => size + data.length, 0) < 20 * MiB);
    });

    it('bounds what is in the broker, and holds senders back while the owner is behind', async () => {
      const { broker, begin } = await startPair({ cluster: { timeout: 60_000 } });
      const members = [];
      while (members.length < 8) {
        const { session, upgrade } = await begin();
        members.push({ session, client: await upgrade() });
      }
      const gate = deferred();
      let waiting = 0;
      broker.intercept = (data, pass) => {
        waiting += data.length;
        return gate.then(pass);
      };
      const message = Buffer.alloc(200 * KiB);
      for (const { client } of members) for (let n = 0; n < 60; n++) client.socket.send(message);
      await until(() => waiting >= MiB);
      for (let n = 0; n < 200; n++) await turn();
      assert.ok(waiting < 1.5 * MiB, `${waiting} bytes in the broker`);
      if (differs('pause')) {
        for (const { client } of members) assert.match((await client.closed).message, /^pause-overflow/);
        assert.ok(waiting < 1.5 * MiB, `${waiting} bytes in the broker`);
        gate.resolve();
        for (const { session } of members) await assertClosed(session, 'transport error', 'pause-overflow');
        return;
      }
      for (const { client } of members) assert.ok(client.socket.bufferedAmount > 0);
      gate.resolve();
      for (const { session } of members) await session.inbox.take(60);
    });

    it('passes a broadcast through Redis that is larger than its limit for a subscriber', async function () {
      const redis = await startRedis(this, { args: ['--client-output-buffer-limit', 'pubsub 4mb 0 0'] });
      const { begin } = await startPair({}, (options) =>
        startEngine({ ...options, broker: redisBroker(redis) }),
      );
      const members = [];
      while (members.length < 40) {
        const { session, upgrade } = await begin();
        members.push({ session, client: await upgrade() });
      }
      const data = randomBytes(500 * KiB);
      for (const { session } of members) session.send(data);
      for (const { client } of members) assert.ok(data.equals(await client.messages.next()));
    });
  });

  describe('faults', () => {
    const faults = {
      'loses a message': [(data, pass) => (data.includes('second') ? Promise.resolve(true) : pass()), /lost/],
      'fails a send': [
        (data, pass) => (data.includes('second') ? Promise.reject(new Error()) : pass()),
        /unavailable/,
      ],
      'garbles a message': [
        (data, pass) => (data.includes('second') ? pass(data.fill(9, 35, 36)) : pass()),
        /lost/,
      ],
    };
    for (const [name, [intercept, cause]] of Object.entries(faults)) {
      it(`closes, and skips nothing, if the broker ${name}`, async () => {
        const { broker, begin } = await startPair({ cluster: { timeout: 1000 } });
        const { session, upgrade } = await begin();
        const client = await upgrade();
        broker.intercept = intercept;
        session.send('first');
        assert.equal(await client.messages.next(), '4first');
        session.send('second');
        await until(() => broker.sent.some(({ data }) => data.includes('second')));
        session.send('third');
        assert.deepEqual([(await client.closed).code, client.messages.items], [1011, []]);
        await assertClosed(session, 'transport error', 'broker-error', cause);
      });
    }

    it('notices a loss that nothing follows, and a peer whose goodbye was lost', async () => {
      const { broker, begin } = await startPair({ cluster: { timeout: 1000 } });
      const polling = await begin();
      const { answer } = await polling.hold();
      broker.intercept = faults['loses a message'][0];
      polling.session.send('second');
      assert.deepEqual(
        [(await answer).status, (await answer).json.detail],
        [503, 'The session has ended: the broker lost messages between two nodes'],
      );
      await assertClosed(polling.session, 'transport error', 'broker-error');

      const client = await (await begin()).upgrade();
      broker.intercept = () => Promise.resolve(true);
      broker.listeners[0].interrupted(new Error());
      broker.intercept = undefined;
      assert.match((await client.closed).message, /lost its link/);
    });

    it('ignores what is no envelope, and reports one that it cannot handle', async () => {
      const { broker, owner, begin } = await startPair();
      const { post } = await begin();
      await post('4a');
      const [{ data }] = broker.sent;
      for (const size of [0, 20, 40, 50]) broker.listeners[0].message(data.subarray(0, size));
      assert.equal((await post('4b')).text, 'ok');
      broker.intercept = (bytes, pass) =>
        pass(bytes.includes('"open"') && bytes.write('?', bytes.indexOf('{"is":"open"')));
      assert.equal((await post('4c')).status, 503);
      assert.equal((await owner.errors.next()).name, 'SyntaxError');
    });

    it('refuses polling while it cannot listen, takes WebSockets, and recovers', async () => {
      const { relay } = new MemoryBroker();
      const late = deferred();
      const attempts = [
        () => Promise.reject(new Error('down')),
        (...args) => late.then(() => relay.listen(...args)),
      ];
      const broker = {
        relay: { send: () => Promise.resolve(false), listen: (...args) => attempts.shift()(...args) },
      };
      const { url, refusals } = await startEngine({ broker, cluster: { timeout: 100 } });
      const handshake = () => request(url, '/engine.io/?EIO=4&transport=polling');
      for (let n = 0; n < 2; n++)
        assert.deepEqual(
          [(await handshake()).status, (await refusals.next()).context.name],
          [503, 'BROKER_UNAVAILABLE'],
        );
      assert.match((await engineClient(url, { transports: ['websocket'] })).id, /^[\w-]{16}\./);
      late.resolve();
      assert.equal((await handshake()).status, 200);
    });

    it('ends a shutdown at its deadline although the broker hangs', async () => {
      const cutOff = async (start) => {
        const { broker, forwarder, begin } = await startPair({ cluster: { timeout: 60_000 } }, start);
        const { answer } = await (await begin()).hold();
        broker.intercept = () => new Promise(() => {});
        await forwarder.engine.shutdown({ timeout: 50 });
        return answer;
      };
      await assert.rejects(cutOff(onNodeServer), { code: 'ECONNRESET' });
      // On a route the request is the server's, which goes on.
      const { status, json } = await cutOff(onRoute);
      assert.deepEqual([status, json.detail], [503, 'The session has ended: the node has shut down']);
    });

    it('gives an idle link up, and keeps its sessions', async () => {
      const { broker, begin } = await startPair({ cluster: { timeout: 500 } });
      const { post, session } = await begin();
      await post('4a');
      // The second bit of an envelope ends its link.
      await until(() => broker.sent.some(({ data }) => data[0] & 2));
      await post('4b');
      assert.deepEqual([session.readyState, session.inbox.items], ['open', ['a', 'b']]);
    });

    for (const side of ['owner', 'forwarder']) {
      it(`ends forwarded sessions at close() on the ${side}, which can be used again`, async () => {
        const pair = await startPair();
        const { answer } = await (await pair.begin()).hold();
        const client = await (await pair.begin()).upgrade();
        pair[side].engine.close();
        assert.deepEqual(
          [(await answer).text, (await client.closed).code],
          ['1', side === 'owner' ? 1000 : 1012],
        );
        assert.equal((await (await pair.begin()).post('4a')).text, 'ok');
      });
    }
  });
});
