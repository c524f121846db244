import assert from 'node:assert/strict';
import { once } from 'node:events';
import { pipeline } from 'node:stream/promises';
import { mock } from 'node:test';

import { createWebSocketStream, WebSocket } from 'tidewire/ws';

import { afterTest } from '../support/cleanup.js';
import { Inbox, range } from '../support/inbox.js';
import { closed, join, pair } from './support.js';

const MiB = 2 ** 20;
const texts = async (client, count) =>
  (await client.inbox.take(count)).map(([data, isBinary]) => `${isBinary ? 'binary' : 'text'} ${data}`);
const send = (socket, data) => new Promise((resolve) => socket.send(data, resolve));

describe('tidewire/ws: a socket', () => {
  it('sends each kind of data, in order', async () => {
    const { socket, client } = await pair();
    for (const data of ['é', 7, Buffer.from('a'), new Blob(['b']), new Uint8Array([99]).buffer, [100]])
      socket.send(data);
    socket.send('e', { binary: true });
    socket.send(Buffer.from('f'), { binary: false });
    socket.close();
    const binary = [...'abcde'].map((letter) => `binary ${letter}`);
    assert.deepEqual(await texts(client, 8), ['text é', 'text 7', ...binary, 'text f']);
  });

  it('sends a buffer as it was at the call', async () => {
    const { socket, client } = await pair();
    const bytes = Buffer.from('a');
    socket.send(bytes);
    socket.send(bytes.fill('b'));
    assert.deepEqual(await texts(client, 2), ['binary a', 'binary b']);
  });

  it('sends fragments, with a ping between them', async () => {
    const { socket, client } = await pair();
    socket.send('a', { fin: false });
    socket.ping();
    socket.send(Buffer.from('b'));
    socket.send('c');
    assert.deepEqual(await texts(client, 2), ['text ab', 'text c']);
  });

  it('gives text as a Buffer, and bytes as binaryType says', async () => {
    const { socket, client } = await pair();
    const bytes = Buffer.from([1, 2]);
    const kinds = { nodebuffer: bytes, arraybuffer: new Uint8Array(bytes).buffer, fragments: [bytes] };
    for (const [type, expected] of Object.entries(kinds)) {
      socket.binaryType = type;
      client.send(bytes);
      assert.deepEqual(await once(socket, 'message'), [expected, true]);
      client.send('a');
      assert.deepEqual(await once(socket, 'message'), [Buffer.from('a'), false]);
    }
    socket.binaryType = 'blob';
    client.send('a', { binary: true });
    assert.equal(await (await once(socket, 'message'))[0].text(), 'a');
  });

  it('pings and pongs', async () => {
    const { socket, client } = await pair();
    socket.ping('a');
    assert.equal(String(await once(socket, 'pong')), 'a');
    client.ping('b');
    assert.equal(String(await Promise.all([once(socket, 'ping'), once(client, 'pong')])), 'b,b');
    assert.throws(() => socket.ping('a'.repeat(126)), RangeError);
  });

  it('leaves the pong to you without autoPong', async () => {
    const { socket, client } = await pair({ autoPong: false });
    socket.on('ping', () => socket.pong('own'));
    client.ping('a');
    assert.equal(String(await once(client, 'pong')), 'own');
  });

  it('has addEventListener and the on… properties', async () => {
    const { socket, client } = await pair();
    const events = new Inbox();
    socket.onmessage = ({ data }) => events.push(data);
    socket.addEventListener('message', ({ type }) => events.push(type), { once: true });
    socket.onclose = ({ code, reason, wasClean }) => events.push([code, reason, wasClean]);
    client.send('a');
    client.send('b');
    client.close(4001, 'bye');
    assert.deepEqual(await events.take(4), ['a', 'message', 'b', [4001, 'bye', true]]);
  });

  it('reads nothing while it is paused', async () => {
    const { socket, client } = await pair();
    const got = new Inbox();
    socket.on('message', got.push).pause();
    await send(client, 'a');
    socket.send('round trip');
    await client.inbox.next();
    assert.deepEqual([socket.isPaused, got.items], [true, []]);
    socket.resume();
    assert.equal(String(await got.next()), 'a');
  });

  it('closes though it was paused just before the close frame', async () => {
    const { socket, client } = await pair({ closeTimeout: 600_000 });
    socket.on('message', () => socket.pause());
    client._socket.cork();
    client.send('a');
    client.close(4000);
    client._socket.uncork();
    assert.deepEqual(await closed(socket), [4000, '']);
  });

  it('closes after what was sent, through the ready states', async () => {
    const { socket, client } = await pair();
    assert.throws(() => socket.close(1005), TypeError);
    assert.throws(() => socket.close(1000, 'a'.repeat(124)), RangeError);
    assert.equal(socket.readyState, WebSocket.OPEN);
    socket.send('last');
    socket.close(4000, 'bye');
    assert.equal(socket.readyState, WebSocket.CLOSING);
    const ends = Promise.all([closed(socket), closed(client)]);
    assert.match((await send(socket, 'late')).message, /readyState 2/);
    assert.deepEqual(
      await ends,
      range(2, () => [4000, 'bye']),
    );
    assert.deepEqual([socket.readyState, client.inbox.items.length], [WebSocket.CLOSED, 1]);
  });

  it('terminates with 1006, and at closeTimeout', async () => {
    const { wss, socket, client } = await pair({ closeTimeout: 20 });
    socket.send('last');
    socket.terminate();
    assert.deepEqual(
      await Promise.all([closed(socket), closed(client)]),
      range(2, () => [1006, '']),
    );
    assert.deepEqual(await texts(client, 1), ['text last']);
    const deaf = await join(wss);
    deaf.client.pause();
    deaf.socket.close();
    assert.deepEqual(await closed(deaf.socket), [1006, '']);
  });

  it('is a stream, with backpressure, and has _socket', async () => {
    const { socket, client, request } = await pair();
    assert.equal(socket._socket, request.socket);
    const stream = createWebSocketStream(socket);
    const chunks = range(40, (n) => Buffer.alloc(MiB, n));
    const end = closed(client);
    await pipeline(chunks, stream.resume());
    assert.deepEqual(await end, [1005, '']);
    assert.ok(Buffer.concat(client.inbox.items.map(([data]) => data)).equals(Buffer.concat(chunks)));
  });

  describe('with a fault', () => {
    for (const [code, status, frame] of [
      ['WS_ERR_INVALID_OPCODE', 1002, [0x83, 0x80, 0, 0, 0, 0]],
      ['WS_ERR_EXPECTED_MASK', 1002, [0x81, 0]],
      ['WS_ERR_INVALID_UTF8', 1007, [0x81, 0x81, 0, 0, 0, 0, 0xff]],
    ]) {
      it(`closes with ${status} for ${code}, with or without a listener`, async () => {
        const first = await pair();
        const second = await join(first.wss);
        const error = once(second.socket, 'error');
        for (const { client } of [first, second]) {
          client._socket.write(Buffer.from(frame));
          assert.equal((await closed(client))[0], status);
        }
        assert.equal((await error)[0].code, code);
      });
    }

    it('closes with 1011 when a listener throws, and logs what no listener takes', async () => {
      const log = mock.method(console, 'error', () => {});
      afterTest(() => log.mock.restore());
      const first = await pair();
      const second = await join(first.wss);
      const error = once(second.socket, 'error');
      for (const { socket, client } of [first, second]) {
        socket.on('message', (data) => assert.fail(String(data)));
        client.send('broken');
        assert.equal((await closed(client))[0], 1011);
      }
      assert.equal((await error)[0].message, 'broken');
      assert.deepEqual(
        log.mock.calls.map((call) => call.arguments[0].message),
        ['broken'],
      );
    });
  });

  describe('with a queue', () => {
    const limits = { maxBufferedAmount: MiB, maxBurstSize: MiB };

    it('passes one message that is over every limit, and calls back when it is written', async () => {
      const { socket, client } = await pair({ limits });
      client.pause();
      const written = send(socket, Buffer.alloc(32 * MiB));
      assert.equal(await Promise.race([written, new Promise((go) => setImmediate(go, 'waits'))]), 'waits');
      assert.ok(socket.bufferedAmount > MiB);
      socket.send('next');
      client.resume();
      assert.equal(await written, null);
      assert.deepEqual(
        (await client.inbox.take(2)).map(([data]) => data.length),
        [32 * MiB, 4],
      );
      assert.equal(socket.bufferedAmount, 0);
    });

    it('closes a client that does not read with 1013, and calls each callback once, after send', async () => {
      const { socket, client } = await pair({ limits });
      client.pause();
      const calls = [];
      let sent = 0;
      while (socket.readyState === WebSocket.OPEN && sent < 500) {
        const [index, before] = [sent++, calls.length];
        socket.send(Buffer.alloc(MiB / 4), (error) => calls.push({ index, error }));
        assert.equal(calls.length, before);
        await new Promise(setImmediate);
      }
      client.resume();
      const ends = await Promise.all([closed(socket), closed(client)]);
      assert.deepEqual(
        ends.map(([code]) => code),
        [1013, 1013],
      );
      assert.deepEqual(
        calls.map(({ index }) => index),
        range(sent),
      );
      const written = calls.filter(({ error }) => !error).length;
      assert.ok(written > 0 && written < sent && written <= client.inbox.items.length);
    });

    it('closes a client past each of its other limits', async () => {
      for (const [own, sizes, expected] of [
        [{ maxBurstSize: MiB }, [4, 0.6, 0.6], /^1013,slow-reader: .* maxBurstSize of 1048576/],
        [{ maxBufferedAmount: MiB, burstTimeout: 50 }, [32], /^1013,slow-reader: .* maxBufferedAmount/],
        [{ writeTimeout: 50 }, [32], /^1006,write-timeout/],
      ]) {
        const { socket, client } = await pair({ limits: own, closeTimeout: 50 });
        client.pause();
        for (const size of sizes) socket.send(Buffer.alloc(Math.floor(size * MiB)));
        assert.match(String(await closed(socket)), expected);
      }
    });

    it('fails the callback of what terminate discards', async () => {
      const { socket, client } = await pair();
      client.pause();
      const written = send(socket, Buffer.alloc(32 * MiB));
      socket.terminate();
      assert.match((await written).message, /closed before/);
    });

    it('reports success for what was written just before a close or a terminate', async () => {
      for (const end of ['close', 'terminate']) {
        const { socket } = await pair();
        const written = send(socket, 'a');
        socket[end]();
        assert.equal(await written, null);
      }
    });
  });
});
