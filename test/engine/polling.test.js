import assert from 'node:assert/strict';
import { gunzipSync, inflateSync } from 'node:zlib';

import fc from 'fast-check';

import { websocket } from '../support/clients.js';
import { heldPoll, manualSession, startEngine } from '../support/engine.js';
import { rawSocket } from '../support/http.js';

async function start(options, query) {
  const server = await startEngine({ allowEIO3: true, ...options });
  const client = await manualSession(server.url, query);
  return { ...server, client, session: await server.sessions.next() };
}

describe('engine polling', () => {
  it('answers the handshake with its terms, and joins packets in one body', async () => {
    const { client, session } = await start({ pingInterval: 9000, maxHttpBufferSize: 5000 });
    assert.deepEqual(client.open, {
      sid: session.id,
      upgrades: ['websocket'],
      pingInterval: 9000,
      pingTimeout: 20_000,
      maxPayload: 5000,
    });
    assert.equal(
      (await client.post('\uFEFF4é\x1ebAQI=', { 'content-type': 'TEXT/PLAIN;charset=utf-8' })).text,
      'ok',
    );
    for (const data of [...(await session.inbox.take(2)), 7, undefined]) session.send(data);
    const { text, headers } = await client.poll();
    assert.deepEqual(
      [text, headers['content-type'], headers['cache-control']],
      ['4é\x1ebAQI=\x1e47\x1e4', 'text/plain; charset=UTF-8', 'no-store'],
    );
  });

  it('lets no text pose as a further packet', async () => {
    const { client, session } = await start();
    session.send('a\x1e1');
    assert.equal((await client.poll()).text, '4a\u241e1');
  });

  it('compresses from the threshold on, unless told not to', async () => {
    const long = 'x'.repeat(1023);
    for (const [options, data, sendOptions, accepted, coding] of [
      [{}, long, {}, 'deflate, gzip', 'gzip'],
      [{}, long, {}, 'deflate', 'deflate'],
      [{}, long, {}, 'br'],
      [{}, long.slice(1), {}, 'gzip'],
      [{}, long, { compress: false }, 'gzip'],
      [{ httpCompression: false }, long, {}, 'gzip'],
    ]) {
      const { client, session } = await start(options);
      session.send(data, sendOptions);
      const { headers, bytes } = await client.poll({ headers: { 'accept-encoding': accepted } });
      assert.equal(headers['content-encoding'], coding);
      assert.equal(
        String(coding ? { gzip: gunzipSync, deflate: inflateSync }[coding](bytes) : bytes),
        `4${data}`,
      );
    }
  });

  const BREACHES = {
    'a second poll': [(client) => client.poll(), 400, 'transport error', /overlap/],
    'a malformed packet': [(client) => client.post('4ok\x1e9'), 400, 'parse error', /"9" has no packet type/],
    'bad base64': [(client) => client.post('b!!'), 400, 'parse error', /not base64/],
    'an empty body': [(client) => client.post(''), 400, 'parse error', /empty/],
    'bad UTF-8': [
      (client) => client.post(Buffer.from([0x34, 0xff])),
      400,
      'transport error',
      /not valid utf-8/,
    ],
    'a binary body': [
      (client) => client.post('4', { 'content-type': 'application/octet-stream' }),
      400,
      'transport error',
      /base64/,
    ],
    'a body over the limit': [
      (client) => client.post('4'.repeat(101)),
      413,
      'transport error',
      /101 bytes, over maxHttpBufferSize of 100/,
    ],
    'a body that stalls': [
      (client) => client.post('4', { 'content-length': 9 }),
      408,
      'transport error',
      /100 ms/,
    ],
  };
  for (const [name, [act, status, expected, cause]] of Object.entries(BREACHES)) {
    it(`ends a session for ${name}, and tells both sides why`, async () => {
      const { server, client, session } = await start({
        maxHttpBufferSize: 100,
        httpRequestBodyTimeout: 100,
      });
      const { answer } = await heldPoll(server, client);
      const refusal = await act(client);
      const { reason, description } = await session.closed;
      assert.deepEqual(
        [refusal.status, reason, (await answer).text, (await client.poll()).json.code],
        [status, expected, '1', 1],
      );
      for (const text of [refusal.json.detail, description.message]) assert.match(text, cause);
    });
  }

  it('ends a session whose poll or POST is dropped, or whose POSTs overlap', async () => {
    const head = (method, path) =>
      `${method} ${path} HTTP/1.1\r\nHost: a\r\n${method === 'POST' ? 'Content-Length: 9\r\n\r\n4' : '\r\n'}`;
    for (const [method, act, cause] of [
      ['GET', (socket) => socket.destroy(), /poll connection closed prematurely/],
      ['POST', (socket) => socket.destroy(), /data request connection closed/],
      ['POST', (_, client) => client.post('4b').catch(() => {}), /data request overlap/],
    ]) {
      const { server, port, client, session } = await start();
      const arrived = new Promise((resolve) => server.once('request', resolve));
      const socket = await rawSocket(port, head(method, client.path));
      await arrived;
      await act(socket, client);
      const { reason, description } = await session.closed;
      assert.deepEqual([reason, session.inbox.items], ['transport error', []]);
      assert.match(description.message, cause);
    }
  });

  it('releases the poll of a client that closes', async () => {
    const { server, client, session } = await start();
    const { answer } = await heldPoll(server, client);
    assert.deepEqual(
      [(await client.post('1')).text, (await answer).text, (await session.closed).reason],
      ['ok', '6', 'transport close'],
    );
  });

  it('answers any body with 200 or 400, and never fails itself', async () => {
    const { url, sessions } = await startEngine({ allowEIO3: true });
    const body = fc.array(fc.constantFrom(0, 1, 4, 9, 30, 255, ...Buffer.from('0149b:=é')), {
      maxLength: 12,
    });
    const property = fc.asyncProperty(
      body,
      fc.constantFrom(3, 4),
      fc.constantFrom('text/plain', 'application/octet-stream'),
      async (bytes, protocol, type) => {
        const { status } = await (
          await manualSession(url, `EIO=${protocol}`)
        ).post(Buffer.from(bytes), { 'content-type': type });
        const session = await sessions.next();
        assert.ok(status === 200 || (status === 400 && session.readyState === 'closed'));
        session.close(true);
      },
    );
    await fc.assert(property);
  });
});

describe('engine protocol 3', () => {
  const BINARY = Buffer.from([0, 4, 255, 0x34, 0xe2, 0x82, 0xac, 1, 1, 1, 255, 4, ...Buffer.alloc(10, 9)]);
  const TEXT = '2:4€18:b4CQkJCQkJCQkJCQ==';

  for (const [query, expected] of [
    ['EIO=3', BINARY],
    ['EIO=3&b64=1', Buffer.from(TEXT)],
  ]) {
    it(`reads both forms of a payload, and writes the one for ${query}`, async () => {
      const { client, session } = await start({}, query);
      session.on('message', (data) => session.send(data));
      for (const [body, headers] of [[TEXT], [BINARY, { 'content-type': 'application/octet-stream' }]]) {
        await client.post(body, headers);
        assert.deepEqual((await client.poll()).bytes, expected);
      }
    });
  }

  it('answers pings, and times out a client that sends none', async () => {
    const { url, sessions } = await startEngine({ allowEIO3: true, pingInterval: 100, pingTimeout: 300 });
    const { socket, messages } = await websocket(url, '/engine.io/?EIO=3&transport=websocket');
    const session = await sessions.next();
    session.on('message', (data) => session.send(data));
    socket.send('2x');
    socket.send(Buffer.from([4, 1]));
    assert.equal((await session.closed).reason, 'ping timeout');
    assert.deepEqual(messages.items.slice(1), ['3x', Buffer.from([4, 1])]);
  });
});
