import assert from 'node:assert/strict';
import { pbkdf2, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { syncBuiltinESMExports } from 'node:module';
import { Socket } from 'node:net';
import { mock } from 'node:test';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { promisify } from 'node:util';
import zlib from 'node:zlib';

import fc from 'fast-check';
import { HttpError, WebSocketConn } from 'tidewire';

import { afterTest } from '../support/cleanup.js';
import { frame, handshake, rawWebSocket, websocket } from '../support/clients.js';
import { differs, itUnless } from '../support/differences.js';
import { rawSocket, request } from '../support/http.js';
import { deferred, Inbox, range } from '../support/inbox.js';
import { captureConsole, makeHub, recorder, serve } from '../support/server.js';
import { certificate } from '../support/system.js';

async function start(options, extra) {
  const server = await serve(options);
  const events = recorder(extra);
  server.app.ws('/', events.handlers);
  return { ...server, ...events };
}

const echo = { message: (conn, data) => conn.send(data) };
const afterHead = (text) => text.slice(text.indexOf('\r\n\r\n') + 4);

function spy(object, name) {
  const { mock: record } = mock.method(object, name);
  syncBuiltinESMExports();
  afterTest(() => syncBuiltinESMExports(record.restore()));
  return record;
}

describe('WebSocket', () => {
  describe('incoming', () => {
    it('hands over text as a string and binary as a Buffer, fragmented or not', async () => {
      const { url, messages } = await start();
      const { socket } = await websocket(url, '/');
      socket.send('hé\uFFFD');
      socket.send(Buffer.from([0xff]));
      socket.send(Buffer.from([0xc3]), { binary: false, fin: false });
      socket.send(Buffer.from([0xa9]), { binary: false });
      assert.deepEqual(await messages.take(3), ['hé\uFFFD', Buffer.from([0xff]), 'é']);
    });

    it('reads short, long, fragmented and compressed messages in order, in any chunking', async () => {
      const { port, messages, closed } = await start({ perMessageDeflate: true });
      const data = fc.oneof(
        fc.string({ unit: 'binary' }),
        fc.constant('\uFFFD'),
        fc.constantFrom(0, 1, 6, 7, 124, 125, 126).map((size) => Buffer.alloc(size, frame(0x81, 'a'))),
      );
      const message = fc.tuple(
        data,
        fc.constantFrom('whole', 'whole', 'split', differs('inflation') ? 'whole' : 'deflated'),
        fc.uint8Array({ minLength: 4, maxLength: 4 }),
      );
      const encode = ([data, form, mask]) => {
        const [opcode, bytes] = [typeof data === 'string' ? 1 : 2, Buffer.from(data)];
        if (form === 'split')
          return [frame(opcode, bytes.subarray(0, 1)), frame(0x89), frame(0x80, bytes.subarray(1))];
        if (form === 'deflated')
          return frame(
            0xc0 | opcode,
            zlib.deflateRawSync(bytes, { finishFlush: zlib.constants.Z_SYNC_FLUSH }).subarray(0, -4),
          );
        const whole = frame(
          0x80 | opcode,
          bytes.map((byte, at) => byte ^ mask[at % 4]),
        );
        whole.set(mask, whole.length - bytes.length - 4);
        return whole;
      };
      const property = fc.asyncProperty(
        fc.array(message, { maxLength: 10 }),
        fc.constantFrom(3, 7, 12, 13, 131, 5000),
        async (sent, step) => {
          const bytes = Buffer.concat([...sent.flatMap(encode), frame(0x88), frame(0x81, 'late')]);
          const socket = await rawWebSocket(port, '/', 'Sec-WebSocket-Extensions: permessage-deflate\r\n');
          for (let at = 0; at < bytes.length; at += step)
            await nextTurn(socket.write(bytes.subarray(at, at + step)));
          assert.equal((await closed.next()).kind, 'client-close');
          assert.deepEqual(
            messages.items.splice(0),
            sent.map(([data]) => data),
          );
        },
      );
      await fc.assert(property, { numRuns: 100 });
    });

    it('refuses a short message that is over a small limit, or inside a fragmented one', async () => {
      const { port, messages, closed, errors } = await start({ limits: { maxMessageSize: 4 } });
      (await rawWebSocket(port, '/')).end(frame(0x81, 'large'));
      assert.match((await closed.next()).message, /5 bytes, over maxMessageSize of 4/);
      await errors.next();
      if (differs('badFrame')) return;
      const socket = await rawWebSocket(port, '/');
      socket.write(Buffer.concat([frame(0x01, 'a'), frame(0x89, 'ping')]));
      await socket.until('\x04ping');
      socket.end(frame(0x81, 'b'));
      assert.deepEqual([(await closed.next()).kind, messages.items], ['protocol-error', []]);
      await errors.next();
    });

    itUnless('earlyFrame')('reads a frame that came with the handshake', async () => {
      const { port, messages } = await start();
      await rawSocket(port, handshake('/') + frame(0x81, 'early').toString('latin1'));
      assert.equal(await messages.next(), 'early');
    });

    it('stops at pause, even within one read, and loses nothing', async () => {
      const seen = new Inbox();
      const { port, opened } = await start({}, { message: (conn, data) => conn.pause(seen.push(data)) });
      const socket = await rawWebSocket(port, '/');
      const conn = await opened.next();
      socket.write(Buffer.concat(['a', 'b', 'c'].map((text) => frame(0x81, text))));
      for (const text of ['a', 'b', 'c']) {
        assert.equal(await seen.next(), text);
        await nextTurn();
        assert.deepEqual([seen.items, conn.isPaused], [[], true]);
        conn.resume();
      }
    });

    it('passes text on as bytes through rawMessage and sendText', async () => {
      const rawMessage = (conn, data, isText) => (isText ? conn.sendText(data) : conn.send(data));
      const { url, opened, messages } = await start({ perMessageDeflate: true }, { rawMessage });
      const client = await websocket(url, '/', { perMessageDeflate: !differs('inflation') });
      const sent = ['é', Buffer.from('é'), 'é'.repeat(50_000), ''];
      for (const data of sent) client.socket.send(data);
      assert.deepEqual([await client.messages.take(4), messages.items], [sent, []]);
      const conn = await opened.next();
      assert.throws(() => conn.sendText(Buffer.of(0xff)), { code: 'ERR_INVALID_ARGUMENT' });
    });

    it('keeps the bytes of a message when later ones come in', async () => {
      const { url, messages } = await start();
      const { socket } = await websocket(url, '/');
      const kept = [];
      for (const fill of 'abc') kept.push(await messages.next(socket.send(Buffer.alloc(300, fill))));
      assert.deepEqual(
        kept,
        [...'abc'].map((fill) => Buffer.alloc(300, fill)),
      );
    });

    itUnless('pause')(
      'leaves turns to others within a flood, and loses none of it to the close behind',
      async () => {
        let [handled, most] = [0, 0];
        const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
        const message = (_, data) => {
          if (handled++ === 0) setImmediate(() => ([most, handled] = [Math.max(most, handled), 0]));
          messages.push(data, block());
        };
        const { port, closed, messages } = await start({}, { message });
        (await rawWebSocket(port, '/')).end(Buffer.concat(range(400, (index) => frame(0x81, String(index)))));
        await closed.next();
        assert.deepEqual(messages.items, range(400, String));
        assert.ok(most > 0 && most < 200, `${most} messages in one turn`);
      },
    );

    it('sends a ping, and tells of its pong', async () => {
      const { url, opened } = await start();
      await websocket(url, '/');
      const conn = await opened.next();
      conn.ping('é');
      assert.deepEqual(await once(conn, 'pong'), [Buffer.from('é')]);
      assert.throws(() => conn.ping(Buffer.alloc(126)), /125 bytes, not 126/);
    });

    for (const secure of [false, true]) {
      itUnless('pause')(
        `sees a paused client leave${secure ? ' under TLS' : ''}, and keeps what it sent`,
        async function () {
          const pem = secure ? certificate(this) : undefined;
          const { app, url } = await serve({}, pem);
          const { handlers, opened, messages, closed } = recorder({ error() {} });
          app.ws('/', handlers);
          for (const sent of [[], ['a', 'b', 'c']]) {
            const { socket, tcp } = await websocket(url, '/', { ca: pem?.cert });
            const conn = await opened.next();
            conn.pause();
            for (const text of sent) await new Promise((resolve) => socket.send(text, resolve));
            tcp.destroy();
            // With messages unread, only a write finds out.
            while (sent.length > 0 && conn.readyState === 'open') await nextTurn(conn.send('x'));
            await closed.next();
            assert.deepEqual(messages.items, sent);
          }
        },
      );
    }

    itUnless('closing')('sends all of its queue to a client that pongs after its close frame', async () => {
      const { port, opened } = await start();
      const socket = (await rawWebSocket(port, '/')).pause();
      const conn = await opened.next();
      conn.send(Buffer.alloc(1_000_000));
      await conn.drained();
      socket.write(frame(0x88));
      while (conn.readyState === 'open') await nextTurn();
      await new Promise((resolve) => socket.write(frame(0x8a), resolve));
      assert.equal(afterHead(await socket.resume().ended).length, 10 + 1_000_000 + 2);
    });

    it('completes a close while paused', async () => {
      const { url, opened, closed } = await start({ limits: { closeTimeout: 60_000 } });
      await websocket(url, '/');
      const conn = await opened.next();
      conn.pause();
      conn.close();
      assert.equal((await closed.next()).kind, 'server-close');
    });

    it('hears nothing more from a client that it turned away', async () => {
      const seen = [];
      const { port, closed } = await start(
        {},
        { message: (conn, data) => conn.close(4003, seen.push(data) && 'no') },
      );
      (await rawWebSocket(port, '/')).end(
        Buffer.concat([frame(0x81, 'wrong password'), frame(0x81, 'drop table')]),
      );
      await closed.next();
      assert.deepEqual(seen, ['wrong password']);
    });
  });

  describe('faults', () => {
    const FAULTS = {
      'a reserved opcode': [frame(0x83), 'protocol-error', 1002],
      'an unmasked frame': [Buffer.from([0x81, 0]), 'protocol-error', 1002],
      'invalid UTF-8': [frame(0x81, Buffer.from([0x61, 0xff])), 'invalid-payload', 1007],
      'an encoded surrogate': [frame(0x81, Buffer.from([0xed, 0xa0, 0x80])), 'invalid-payload', 1007],
      'invalid UTF-8 in a close frame': [frame(0x88, Buffer.from([3, 0xe8, 0xff])), 'invalid-payload', 1007],
      'endless fragments': [
        Buffer.concat([frame(0x01, 'a'), ...range(20, () => frame(0x00, 'a'))]),
        'too-many-fragments',
        1008,
      ],
      'a length that no memory holds': [frame(0x82, '', 2 ** 60), 'message-too-large', 1009],
      'broken compression': [frame(0xc1, Buffer.from([0xff, 0xff])), 'invalid-payload', 1007],
      'a deflate bomb': [frame(0xc2, zlib.deflateRawSync(Buffer.alloc(500_000))), 'message-too-large', 1009],
    };
    for (const [name, [bytes, kind, code]] of Object.entries(FAULTS)) {
      itUnless('badFrame')(`answers ${name} with ${code}, for that connection alone`, async () => {
        const { url, port, closed, errors } = await start(
          { perMessageDeflate: true, limits: { maxFragments: 10, maxMessageSize: 1000 } },
          echo,
        );
        const bystander = await websocket(url, '/');
        const socket = await rawWebSocket(port, '/', 'Sec-WebSocket-Extensions: permessage-deflate\r\n');
        socket.write(Buffer.concat([frame(0x81, 'before'), bytes, frame(0x81, 'after')]));
        await socket.until(kind);
        const answer = afterHead(await socket.end().ended);
        assert.equal(answer.slice(0, 9), '\x81\x06before\x88');
        assert.equal(Buffer.from(answer, 'latin1').readUInt16BE(10), code);
        assert.equal((await closed.next()).kind, kind);
        assert.ok((await errors.next()) instanceof Error);
        bystander.socket.send('fine');
        assert.equal(await bystander.messages.next(), 'fine');
      });
    }

    it('names malformed compression', async () => {
      const { port, closed, errors } = await start({ perMessageDeflate: true });
      const socket = await rawWebSocket(port, '/', 'Sec-WebSocket-Extensions: permessage-deflate\r\n');
      socket.write(frame(0xc1, Buffer.from([0xff, 0xff])));
      assert.match(
        (await closed.next()).message,
        differs('badCompression') ? /^message-too-large: .* does not inflate/ : /^invalid-payload/,
      );
      await errors.next();
    });

    it('takes a message of exactly the limit', async () => {
      const { url, messages } = await start({ limits: { maxMessageSize: 1000 } });
      (await websocket(url, '/')).socket.send('x'.repeat(1000));
      assert.equal((await messages.next()).length, 1000);
    });

    itUnless('badFrame')(
      'names the size and the limit of a message that is too large, however it arrives',
      async () => {
        const { port, closed, errors } = await start({ limits: { maxMessageSize: 1000 } });
        const sizes = fc.array(fc.integer({ min: 0, max: 300 }), { maxLength: 3 });
        const property = fc.asyncProperty(
          sizes,
          sizes,
          fc.integer({ min: 1001, max: 200_000 }),
          fc.integer({ min: 1, max: 200 }),
          async (whole, parts, last, step) => {
            const bytes = Buffer.concat([
              ...whole.map((size) => frame(0x82, Buffer.alloc(size, 0xfe))),
              ...parts.flatMap((size, index) => [
                frame(index === 0 ? 0x02 : 0x00, Buffer.alloc(size)),
                frame(0x8a, 'pong'),
              ]),
              frame(parts.length > 0 ? 0x80 : 0x82, '', last),
            ]);
            const socket = await rawWebSocket(port, '/');
            for (let at = 0; at < bytes.length; at += step)
              await nextTurn(socket.write(bytes.subarray(at, at + step)));
            const message = `message-too-large: ${parts.reduce((a, b) => a + b, last)} bytes, over maxMessageSize of 1000`;
            assert.ok((await socket.ended).endsWith(`\x03\xf1${message}`));
            assert.equal((await closed.next()).message, message);
            await errors.next();
          },
        );
        await fc.assert(property, { numRuns: 40 });
      },
    );

    itUnless('reset')('reports a reset once, and is silent about it with no listener', async () => {
      const { app, port, closed, errors } = await start();
      const logged = captureConsole();
      for (const listening of [true, false]) {
        const socket = await rawWebSocket(port, '/');
        socket.resetAndDestroy();
        assert.deepEqual(await closed.next(), {
          kind: 'connection-lost',
          code: 1006,
          reconnect: true,
          message: 'connection-lost: read ECONNRESET',
        });
        assert.deepEqual(
          errors.items.splice(0).map(({ code }) => code),
          listening ? ['ECONNRESET'] : [],
        );
        app.off('error', errors.push);
      }
      assert.deepEqual(logged.items, []);
    });

    it('survives a write to a socket that was just reset', async () => {
      const { port, opened, closed } = await start();
      const socket = await rawWebSocket(port, '/');
      const conn = await opened.next();
      conn.pause();
      await socket.resetAndDestroy().ended;
      while (conn.readyState === 'open') await nextTurn(conn.send('x'));
      assert.equal((await closed.next()).kind, 'connection-lost');
    });

    it("gives an error to the route's own hook alone, and that hook's fault to the server", async () => {
      const own = new Inbox();
      const error = (_, cause) => assert.fail(own.push(cause.message) ?? 'hook');
      const { url, errors } = await start({}, { message: () => Promise.reject('text'), error });
      const client = await websocket(url, '/');
      client.socket.send('x');
      assert.equal((await client.closed).code, 1011);
      assert.deepEqual([own.items, (await errors.next()).message], [['text'], 'hook']);
    });

    it('writes a fault of the application to the console when nobody listens', async () => {
      const { app, url, errors } = await start({}, { close: () => assert.fail('in close') });
      const logged = captureConsole();
      app.off('error', errors.push);
      (await websocket(url, '/')).socket.close();
      assert.equal((await logged.next()).message, 'in close');
    });

    it('bounds a flood of pings from a client that does not read', async () => {
      const { port, opened } = await start({ limits: { maxBufferedAmount: 100_000 } });
      const socket = (await rawWebSocket(port, '/')).pause();
      const conn = await opened.next();
      const pings = Buffer.concat(range(500, () => frame(0x89, 'p'.repeat(125))));
      for (let i = 0; i < 2000 && conn.readyState === 'open'; i++)
        await nextTurn(await new Promise((resolve) => socket.write(pings, resolve)));
      assert.equal(conn.closeReason?.kind, 'slow-reader');
    });
  });

  describe('closing', () => {
    itUnless('closing')('keeps pongs and the close frame in order with batched data', async () => {
      const { port, closed } = await start({}, echo);
      const socket = await rawWebSocket(port, '/');
      socket.write(
        Buffer.concat([
          frame(0x81, 'a'),
          frame(0x89, 'p'),
          frame(0x81, 'b'),
          frame(0x88, Buffer.from('\x0f\xa0done', 'latin1')),
        ]),
      );
      assert.equal(afterHead(await socket.ended), '\x81\x01a\x8a\x01p\x81\x01b\x88\x06\x0f\xa0done');
      assert.deepEqual(await closed.next(), {
        kind: 'client-close',
        code: 4000,
        message: 'done',
        reconnect: false,
      });
    });

    it("reports a client's close with 1012", async () => {
      const { url, closed, errors } = await start();
      (await websocket(url, '/')).socket.close(1012);
      const { kind } = await closed.next();
      assert.match(kind, differs('closeCodes') ? /connection-lost|protocol-error/ : /client-close/);
      if (kind === 'protocol-error') await errors.next();
    });

    it('answers a close with no code', async () => {
      const { url, closed } = await start();
      const client = await websocket(url, '/');
      client.socket.close();
      assert.deepEqual([(await client.closed).code, (await closed.next()).code], [1005, 1005]);
    });

    it('cuts a long reason between two characters', async () => {
      const { url } = await start({}, { open: (conn) => conn.close(1000, 'é'.repeat(100)) });
      assert.equal((await (await websocket(url, '/')).closed).message, 'é'.repeat(61));
    });

    it('waits longer for the close of a client that still has much to read', async () => {
      const { url, port, opened, closed } = await start({ limits: { closeTimeout: 20 } });
      const reader = await websocket(url, '/');
      await rawWebSocket(port, '/');
      const [loaded, silent] = await opened.take(2);
      reader.stall();
      loaded.send(Buffer.alloc(300_000));
      await loaded.drained();
      loaded.close(4001);
      silent.close(4002);
      assert.equal((await closed.next()).code, 4002);
      reader.flow();
      assert.equal((await reader.closed).code, 4001);
    });

    it('cuts off a client that does not answer the close', async () => {
      const { port, closed } = await start(
        { limits: { closeTimeout: 30 } },
        { open: (conn) => conn.close(4000) },
      );
      await (
        await rawWebSocket(port, '/')
      ).ended;
      assert.equal((await closed.next()).code, 4000);
    });
  });

  describe('heartbeat', () => {
    const limits = { heartbeatInterval: 30, heartbeatTimeout: 150 };

    it('cuts off a silent client and keeps one that answers', async () => {
      const { app, url, port, closed } = await start({ limits });
      const { socket } = await websocket(url, '/');
      assert.equal(afterHead(await (await rawWebSocket(port, '/')).ended), '\x89\x00');
      assert.equal((await closed.next()).kind, 'heartbeat-timeout');
      for (let i = 0; i < 2; i++) await once(socket, 'ping');
      assert.equal(app.connections.size, 1);
    });

    itUnless('life')('counts any incoming bytes as life, and spares a paused connection', async () => {
      const { url, port, opened } = await start({ limits });
      const uploader = await rawWebSocket(port, '/');
      await rawWebSocket(port, '/');
      const conns = await opened.take(2);
      conns[1].pause();
      uploader.write(frame(0x82, '', 60_000));
      const trickle = setInterval(() => uploader.write('x'), 10);
      afterTest(() => clearInterval(trickle));
      const { socket } = await websocket(url, '/');
      for (let i = 0; i < 3; i++) await once(socket, 'ping');
      assert.deepEqual(
        conns.map((conn) => conn.readyState),
        ['open', 'open'],
      );
    });

    it('does not time clients out for a stalled event loop', async () => {
      const { app, url } = await start({ limits });
      const { socket } = await websocket(url, '/', { autoPong: false });
      await once(socket, 'ping');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 400);
      await nextTurn(await nextTurn());
      socket.pong();
      await once(socket, 'ping');
      assert.equal(app.connections.size, 1);
    });
  });

  describe('write path', () => {
    itUnless('writes')('makes one write for each socket in a turn, from one joined buffer', async () => {
      const { url, port, opened } = await start();
      const clients = await Promise.all(range(3, () => websocket(url, '/')));
      const conns = await opened.take(3);
      const texts = range(20, (index) => `message ${index}`);
      const bytes = Buffer.from('shared');
      const hub = makeHub();
      for (const conn of conns) hub.subscribe('all', conn);
      const writes = spy(Socket.prototype, 'write');

      for (const broadcast of [
        () => texts.forEach((text) => hub.publish('all', text)),
        () => texts.forEach((text) => conns.forEach((conn) => conn.send(text))),
        () => conns.forEach((conn) => texts.forEach((text) => conn.send(text))),
        () => conns.forEach((conn) => texts.forEach(() => conn.send(bytes))),
      ]) {
        writes.resetCalls();
        broadcast();
        for (const client of clients) await client.messages.take(20);
        const chunks = writes.calls
          .filter((call) => call.this.localPort === port)
          .map((call) => call.arguments[0]);
        assert.equal(chunks.length, 3);
        assert.equal(new Set(chunks.map((chunk) => `${chunk.byteOffset}`)).size, 1);
      }
    });

    itUnless('compression')(
      'compresses a message once, also in a loop with personal messages between',
      async () => {
        const { url, opened } = await start({ perMessageDeflate: true });
        const clients = await Promise.all(range(5, () => websocket(url, '/')));
        const plain = await websocket(url, '/', { perMessageDeflate: false });
        const [onLoop, offLoop] = [spy(zlib, 'deflateRawSync'), spy(zlib, 'deflateRaw')];
        const conns = await opened.take(6);
        for (const shared of ['medium'.repeat(500), 'large'.repeat(50_000)]) {
          for (const conn of conns) for (const text of [conn.id, shared]) conn.send(text);
          for (const client of [...clients, plain]) assert.equal((await client.messages.take(2))[1], shared);
        }
        assert.deepEqual([onLoop.callCount(), offLoop.callCount()], [1, 1]);
        assert.match(clients[0].headers['sec-websocket-extensions'], /server_no_context_takeover/);
        assert.ok(clients[0].tcp.bytesRead < 3000 && plain.tcp.bytesRead > 250_000);
      },
    );

    itUnless('compression')('does not blame a reader for what waits behind compression', async () => {
      const { url, opened } = await start({
        perMessageDeflate: { level: 9 },
        limits: { maxBufferedAmount: 2_000_000 },
      });
      const { messages } = await websocket(url, '/');
      const conn = await opened.next();
      const text = randomBytes(100_000).toString('hex');
      // Eight jobs fill the thread pool, so no compression can finish meanwhile.
      const busy = range(8, () => promisify(pbkdf2)('a', 'b', 100_000, 32, 'sha512'));
      for (let i = 0; i < 30; i++) await nextTurn(conn.send(i + text));
      assert.equal(conn.readyState, 'open');
      assert.deepEqual(
        await messages.take(30),
        range(30, (i) => i + text),
      );
      await Promise.all(busy);
    });

    itUnless('compression')('compresses nothing that no socket is ready for', async () => {
      const { url, opened } = await start({ perMessageDeflate: true });
      await websocket(url, '/');
      const conn = await opened.next();
      const jobs = spy(zlib, 'deflateRaw');
      for (let i = 0; i < 20; i++) conn.send(String(i).repeat(100_000));
      await nextTurn();
      conn.terminate();
      await conn.drained();
      assert.equal(jobs.callCount(), 1);
    });

    it('honours the threshold, and sends what does not shrink as it is', async () => {
      const open = (conn) =>
        ['a'.repeat(99), randomBytes(differs('compression') ? 99 : 100), 'a'.repeat(100)].forEach((data) =>
          conn.send(data),
        ) ?? conn.close();
      const { port } = await start({ perMessageDeflate: { threshold: 100 } }, { open });
      const socket = await rawWebSocket(port, '/', 'Sec-WebSocket-Extensions: permessage-deflate\r\n');
      const answer = afterHead(await socket.until('\x88\x02\x03\xe8'));
      assert.deepEqual(
        [answer[0], answer[101], answer[differs('compression') ? 202 : 203]],
        ['\x81', '\x82', '\xc1'],
      );
    });

    for (const bits of [8, 9, 12, 15]) {
      it(`keeps to a window of ${bits} bits`, async () => {
        const text = randomBytes(3000).toString('hex').repeat(4);
        const { url } = await start({ perMessageDeflate: true }, { open: (conn) => conn.send(text) });
        const client = await websocket(url, '/', {
          perMessageDeflate: { serverMaxWindowBits: bits, zlibInflateOptions: { chunkSize: 64 } },
        });
        assert.equal(await client.messages.next(), text);
        // Only a window that spans the repeats can make use of them.
        assert.equal(client.tcp.bytesRead < 6000, bits === 15 && !differs('compression'));
      });
    }

    it('declines a compression offer that it cannot use', async () => {
      const { port } = await start({ perMessageDeflate: true });
      const socket = await rawWebSocket(
        port,
        '/',
        'Sec-WebSocket-Extensions: permessage-deflate; future=1\r\n',
      );
      assert.doesNotMatch(await socket.until('\r\n\r\n'), /extensions/i);
    });
  });

  describe('handshake', () => {
    it("picks a subprotocol by the route's order, or by its function", async () => {
      const { app, url } = await serve();
      const open = (conn) => conn.send(conn.protocol);
      app.ws('/list', { protocols: ['v2', 'v1'], open });
      app.ws('/pick', { protocols: (offered) => offered.at(-1), open });
      for (const [path, protocols, expected] of [
        ['/list', ['v1', 'v2'], 'v2'],
        ['/pick', ['a', 'b'], 'b'],
        ['/list', [], ''],
      ]) {
        const { socket, messages } = await websocket(url, path, { protocols });
        assert.deepEqual([socket.protocol, await messages.next()], [expected, expected]);
      }
      await assert.rejects(websocket(url, '/list', { protocols: ['v3'] }), {
        status: 400,
        message: /v3.*speaks v2, v1/,
      });
    });

    it('passes the same middleware as a request, and a refusal is a full answer', async () => {
      const { app, url } = await serve();
      app.use(async (ctx, next) => {
        await nextTurn();
        if (!ctx.query.has('token'))
          throw new HttpError(401, 'Log in', { headers: { 'www-authenticate': 'Bearer' } });
        ctx.responseHeaders.add('set-cookie', 'a=1').add('set-cookie', 'b=2');
        await next();
      });
      app.ws('/', echo);
      const refusal = await websocket(url, '/').catch((error) => error);
      assert.deepEqual(
        [refusal.status, refusal.headers['www-authenticate'], JSON.parse(refusal.message).detail],
        [401, 'Bearer', 'Log in'],
      );
      assert.deepEqual((await websocket(url, '/?token')).headers['set-cookie'], ['a=1', 'b=2']);
      await assert.rejects(websocket(url, '/other?token'), { status: 404 });
    });

    it('gives an event emitter from ctx.upgrade, whose listeners may reject', async () => {
      const { app, url, errors } = await serve();
      const closed = deferred();
      app.get('/', (ctx) => {
        const conn = ctx.upgrade();
        assert.ok(conn instanceof WebSocketConn && ctx.connection === conn);
        conn
          .on('message', async (data) => (data === 'fail' ? assert.fail('late') : conn.send(data)))
          .on('close', closed.resolve);
      });
      const { socket, messages } = await websocket(url, '/');
      socket.send('hi');
      assert.equal(await messages.next(), 'hi');
      socket.send('fail');
      assert.deepEqual([(await closed).kind, (await errors.next()).message], ['handler-error', 'late']);
    });

    it('goes to a GET route whose path is more specific', async () => {
      const { app, url } = await serve();
      app
        .ws('/z/{name}', { open: (conn) => conn.send(conn.params.name) })
        .get('/z/admin', () => new HttpError(401))
        .get('/{rest...}', () => 'page');
      await assert.rejects(websocket(url, '/z/admin'), { status: 401 });
      assert.equal(await (await websocket(url, '/z/open')).messages.next(), 'open');
    });

    it('closes the connection if the route throws after the upgrade', async () => {
      const { app, url, errors } = await serve();
      app.get('/', (ctx) => assert.fail(ctx.upgrade().transport));
      assert.equal((await (await websocket(url, '/')).closed).code, 1011);
      assert.equal((await errors.next()).message, 'websocket');
    });

    it('opens nothing if the client leaves during middleware', async () => {
      const { app, port, opened } = await start();
      const [entered, left] = [new Inbox(), new Inbox()];
      app.use(async (ctx, next) => {
        entered.push();
        await once(ctx.signal, 'abort');
        await next().finally(left.push);
      });
      for (const leave of ['end', 'resetAndDestroy']) {
        const socket = await rawSocket(port, handshake('/'));
        await entered.next();
        socket[leave]();
        await left.next();
      }
      assert.deepEqual(opened.items, []);
    });

    it('refuses an upgrade that middleware sits on', async () => {
      const { app, url, opened } = await start({ limits: { upgradeTimeout: 30 } });
      const ended = deferred();
      app.use((ctx, next) => once(ctx.signal, 'abort').then(next).finally(ended.resolve));
      await assert.rejects(websocket(url, '/'), { status: 503, message: /upgradeTimeout of 30 ms/ });
      await ended;
      assert.deepEqual(opened.items, []);
    });

    it('offers an overdue upgrade to onError, which has a deadline too', async () => {
      const { app, url } = await start({ limits: { upgradeTimeout: 30 } });
      app
        .use((ctx) => ctx.closed)
        .onError((error, ctx) => (ctx.query.has('hang') ? ctx.closed : `own ${error.status}`));
      await assert.rejects(websocket(url, '/'), { status: 503, message: 'own 503' });
      await assert.rejects(websocket(url, '/?hang'), { status: 503, message: /upgradeTimeout of 30 ms/ });
    });

    it('says what is wrong with a handshake, and takes any letter case', async () => {
      const { port } = await start();
      const answer = async (from, to) =>
        (await rawSocket(port, handshake('/').replace(from, to))).until(/\r\n\r\n$|}$/);
      assert.match(
        await answer('Version: 13', 'Version: 7'),
        /^HTTP\/1.1 400.*sec-websocket-version: 13.*invalid Sec-WebSocket-Version/s,
      );
      assert.match(await answer('AAAA', ''), /^HTTP\/1.1 400.*invalid Sec-WebSocket-Key/s);
      assert.match(
        await answer('Upgrade\r\nUpgrade: websocket', 'keep-alive, UPGRADE\r\nupgrade: WebSocket'),
        /^HTTP\/1.1 101/,
      );
    });

    it('answers a plain request with 426, and names a proxy that dropped Upgrade', async () => {
      const { app, url } = await start();
      app.get('/both', () => 'page').ws('/both', echo);
      const plain = await request(url, '/');
      assert.deepEqual([plain.status, plain.headers.upgrade], [426, 'websocket']);
      assert.doesNotMatch(plain.text, /proxy/);
      assert.equal((await request(url, '/both')).text, 'page');
      for (const path of ['/', '/both']) {
        const { status, json } = await request(url, path, { headers: { 'sec-websocket-key': 'x' } });
        assert.deepEqual([status, /proxy/.test(json.detail)], [426, true]);
      }
    });

    it('keeps a handshake behind an unanswered request from corrupting its answer', async () => {
      const { app, port, opened } = await start();
      const release = deferred();
      app.get('/slow', () => release);
      for (const path of ['/', '/missing']) {
        const socket = await rawSocket(port, `GET /slow HTTP/1.1\r\nHost: a\r\n\r\n${handshake(path)}`);
        assert.equal(await socket.ended, '');
      }
      release.resolve('late');
      assert.deepEqual(opened.items, []);
    });
  });
});
