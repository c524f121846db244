// What an application does with each entry point. Every loader and bundler runs all of these, in a project of its own.
import assert from 'node:assert/strict';
import { createHmac, generateKeyPairSync, sign } from 'node:crypto';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer as createNodeServer } from 'node:http';

import { Server as SocketIo } from 'socket.io';
import { io as connectSocketIo } from 'socket.io-client';
import { createServer, HttpError, Hub, TidewireError } from 'tidewire';
import { attachSocketIo } from 'tidewire/engine';
import { negotiate, readBody, sendFile, ValidationError } from 'tidewire/http';
import { compress, jwtAuth, rateLimit, session } from 'tidewire/middleware';
import { RedisBroker } from 'tidewire/redis';
import * as types from 'tidewire/types';
import { uws } from 'tidewire/uws';
import { developmentCertificate } from 'tidewire/webtransport';
import { openMessages } from 'tidewire/webtransport/client';
import { WebSocket } from 'ws';

const HOST = '127.0.0.1';

/** Compares as JSON, because Jest makes the objects of Node's own functions in another realm. */
const assertSame = (actual, expected) => assert.equal(JSON.stringify(actual), JSON.stringify(expected));

async function serving(app, use) {
  const { url } = await app.listen({ port: 0, host: HOST });
  try {
    await use(url);
  } finally {
    await app.close();
  }
}

function token(header, signer, exp = Date.now() / 1000 + 600) {
  const signed = [header, { sub: 'ada', exp }]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  return `${signed}.${signer(Buffer.from(signed)).toString('base64url')}`;
}

export const scenarios = {
  async 'shares its classes between entry points'() {
    assert.equal(types.TidewireError, TidewireError);
    assert.ok(ValidationError.prototype instanceof HttpError);
    assert.throws(() => uws({}), TidewireError);
    assert.throws(() => rateLimit({ limt: 1 }), TidewireError);
    assert.equal(typeof openMessages, 'function');
  },

  async 'sends every kind of response'() {
    const bytes = () => Uint8Array.of(104, 105);
    const bodies = {
      text: () => 'hi',
      bytes,
      arrayBuffer: () => bytes().buffer,
      buffer: () => new types.BytesBuffer(bytes()),
      response: () => new Response('hi'),
      blob: () => new Blob(['hi']),
      webStream: () => new Blob(['hi']).stream(),
      nodePromise: () => new Response('hi').text(),
      async *generator() {
        yield* ['h', Uint8Array.of(105)];
      },
    };
    const app = createServer().get('/{kind}', (ctx) => bodies[ctx.params.kind]());
    await serving(app, async (url) => {
      for (const kind of Object.keys(bodies)) {
        assert.equal(await (await fetch(`${url}/${kind}`)).text(), 'hi', kind);
        assert.equal(await (await app.inject(`/${kind}`)).text(), 'hi', kind);
      }
    });
  },

  async 'sends a file with its media type, compressed'() {
    const app = createServer().use(compress());
    app.get('/', (ctx) => sendFile(ctx, 'page.html', { root: '.' }));
    app.get('/missing', (ctx) => sendFile(ctx, 'missing.html', { root: '.' }));
    await serving(app, async (url) => {
      const response = await fetch(url, { headers: { 'accept-encoding': 'gzip' } });
      assert.equal(response.headers.get('content-type'), 'text/html; charset=utf-8');
      assert.equal(response.headers.get('content-encoding'), 'gzip');
      assert.equal(await response.text(), await readFile('page.html', 'utf8'));
      assert.equal((await fetch(`${url}/missing`)).status, 404);
    });
  },

  async 'reads JSON, forms, uploads, XML and MessagePack'() {
    const app = createServer().post('/', async (ctx) => {
      const { name } = await readBody(ctx);
      return negotiate(ctx, { name: typeof name === 'string' ? name : await name.text() });
    });
    const upload = new FormData();
    upload.set('name', new Blob(['Ada']), 'name.txt');
    await serving(app, async (url) => {
      for (const [body, type] of [
        ['{"name":"Ada"}', 'application/json'],
        [new URLSearchParams({ name: 'Ada' })],
        [upload],
        ['<user><name>Ada</name></user>', 'application/xml'],
        [types.toMsgpack({ name: 'Ada' }), 'application/msgpack'],
      ]) {
        const response = await fetch(url, {
          method: 'POST',
          body,
          headers: type && { 'content-type': type },
        });
        assert.equal(await response.text(), '{"name":"Ada"}');
      }
    });
  },

  async 'keeps bytes, dates and maps in MessagePack'() {
    const value = { bytes: new types.BytesBuffer(Uint8Array.of(1)), at: new Date(5), map: new Map([[1, 2]]) };
    const { bytes, at, map } = types.fromMsgpack(types.toMsgpack(value));
    assertSame([[...bytes], at.getTime(), [...map]], [[1], 5, [[1, 2]]]);
  },

  async 'passes messages through a hub to a WebSocket, an event stream and a long-poll'() {
    const hub = new Hub({ history: true });
    const member = {
      open: (conn) => void hub.subscribe('room', conn),
      message: (_, data) => hub.publish('room', data),
    };
    const app = createServer().ws('/ws', member).sse('/sse', member);
    await serving(app, async (url) => {
      const { cursor } = await hub.read('room', { wait: 0 });
      const events = await fetch(`${url}/sse`);
      const socket = new WebSocket(`${url}/ws`);
      await once(socket, 'open');
      socket.send('hello');
      assert.equal(String((await once(socket, 'message'))[0]), 'hello');
      assert.equal((await hub.read('room', { after: cursor })).messages[0].data, 'hello');
      let text = '';
      for await (const chunk of events.body) if ((text += Buffer.from(chunk)).includes('hello\n\n')) break;
      assert.match(text, /^data: ?hello$/m);
      socket.send(Uint8Array.of(1, 2));
      assertSame([...(await once(socket, 'message'))[0]], [1, 2]);
      socket.close();
    });
    await hub.close();
  },

  async 'carries Socket.IO over polling and WebSocket'() {
    const server = createNodeServer().listen(0, HOST);
    const io = attachSocketIo(new SocketIo({ serveClient: false }), server);
    io.on('connection', (socket) => socket.on('echo', (data, reply) => reply(data)));
    await once(server, 'listening');
    for (const transport of ['polling', 'websocket']) {
      const client = connectSocketIo(`http://${HOST}:${server.address().port}`, { transports: [transport] });
      const sent = ['text', Uint8Array.of(1), Uint8Array.of(2).buffer];
      const [text, ...binary] = await client.emitWithAck('echo', sent);
      assertSame([text, ...binary.map((bytes) => [...bytes])], ['text', [1], [2]]);
      client.close();
    }
    await io.close();
    server.close();
  },

  async 'checks a JWT against a secret, a public key and a key set'() {
    const secret = 's'.repeat(32);
    const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    const keys = { keys: [publicKey.export({ format: 'jwk' })] };
    const hs = [{ alg: 'HS256' }, (data) => createHmac('sha256', secret).update(data).digest()];
    const es = [
      { alg: 'ES256' },
      (data) => sign('sha256', data, { key: privateKey, dsaEncoding: 'ieee-p1363' }),
    ];
    await serving(
      createServer().get('/keys', () => keys),
      async (issuer) => {
        for (const [options, [header, signer]] of [
          [{ key: secret }, hs],
          [{ key: publicKey }, es],
          [{ jwks: keys }, es],
          [{ jwks: `${issuer}/keys` }, es],
        ]) {
          const auth = jwtAuth({ algorithms: [header.alg], ...options });
          const app = createServer().get('/', auth, (ctx) => ctx.state.claims.sub);
          await serving(app, async (url) => {
            const ask = (jwt) => fetch(url, { headers: { authorization: `Bearer ${jwt}` } });
            assert.equal(await (await ask(token(header, signer))).text(), 'ada');
            assert.equal((await ask(token(header, signer, 1))).status, 401);
            assert.equal((await ask(token(header, () => Buffer.alloc(64, 1)))).status, 401);
          });
        }
      },
    );
  },

  async 'keeps a session and a rate limit in memory'() {
    const app = createServer().use(rateLimit({ limit: 2, window: 600_000 }), session());
    app.get('/', ({ state: { session } }) => String((session.data.visits = (session.data.visits ?? 0) + 1)));
    await serving(app, async (url) => {
      const [cookie] = (await fetch(url)).headers.get('set-cookie').split(';');
      assert.equal(await (await fetch(url, { headers: { cookie } })).text(), '2');
      assert.equal((await fetch(url)).status, 429);
    });
  },

  async 'uses Redis if ioredis was installed, and otherwise says how to install it'() {
    const url = process.env.REDIS_URL;
    if (!url) {
      const expected = { code: 'ERR_NO_PROVIDER', message: /npm install ioredis/ };
      return assert.throws(() => new RedisBroker({ url: `redis://${HOST}:1` }), expected);
    }
    const hub = new Hub({ history: true, broker: new RedisBroker({ url }) });
    await hub.ready();
    const after = await hub.publish('news', 'first');
    await hub.publish('news', 'second');
    assert.equal((await hub.read('news', { after })).messages[0].data, 'second');
    await hub.close();
  },

  async 'says which WebTransport provider to install'() {
    const { cert, key } = developmentCertificate();
    const app = createServer();
    await assert.rejects(app.listenWebTransport({ port: 0, host: HOST, cert, key }), {
      code: 'ERR_NO_PROVIDER',
      message: /npm install/,
    });
    await app.close();
  },

  async "hands an error of Node's own to the error handler as it is"() {
    const app = createServer().get('/', () => readFile('missing.html'));
    app.onError((error) => error.code);
    assert.equal(await (await app.inject('/')).text(), 'ENOENT');
  },
};
