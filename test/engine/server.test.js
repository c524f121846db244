import assert from 'node:assert/strict';
import { once } from 'node:events';

import session from 'express-session';
import { cors, HttpError } from 'tidewire';
import { listen, Server } from 'tidewire/engine';
import { WebSocketServer } from 'ws';

import { afterTest } from '../support/cleanup.js';
import { handshake, websocket } from '../support/clients.js';
import { itUnless } from '../support/differences.js';
import { engineClient, manualSession, nodeServer, startEngine, watchEngine } from '../support/engine.js';
import { rawSocket, request } from '../support/http.js';
import { serve } from '../support/server.js';
import { certificate } from '../support/system.js';

const POLL = '/engine.io/?EIO=4&transport=polling';
const WS = '/engine.io/?EIO=4&transport=websocket';
const APP = 'https://app.example';
const OTHER = 'https://other.example';

describe('engine server', () => {
  it('refuses with the codes of engine.io, and names the cause', async () => {
    const { url, refusals } = await startEngine();
    const { sid } = (await manualSession(url)).open;
    for (const [query, code, name, detail, method] of [
      ['EIO=4&transport=constructor', 0, undefined, /"constructor" is not offered/],
      ['EIO=4&transport=polling&sid=__proto__', 1, undefined, /sticky sessions/],
      ['EIO=4&transport=polling', 2, undefined, /is a GET/, 'POST'],
      ['EIO=4&transport=polling&j=0', 3, 'JSONP_UNSUPPORTED', /JSONP/],
      ['EIO=4&transport=websocket', 3, 'TRANSPORT_HANDSHAKE_ERROR', /proxy/],
      [`EIO=4&transport=websocket&sid=${sid}`, 3, 'TRANSPORT_MISMATCH', /proxy/],
      [`EIO=3&transport=polling&sid=${sid}`, 3, 'PROTOCOL_MISMATCH', /protocol 4/],
      ['EIO=3&transport=polling', 5, undefined, /allowEIO3/],
    ]) {
      const { status, json } = await request(url, `/engine.io/?${query}`, { method });
      const refusal = await refusals.next();
      assert.deepEqual(
        [status, json.code, json.message, refusal.code, refusal.context.name],
        [400, code, Server.errorMessages[code], code, name],
      );
      assert.match(json.detail, detail);
    }
    await assert.rejects(websocket(url, `${WS}&sid=gone`), { status: 400, message: /Session ID unknown/ });
  });

  it('asks allowRequest, and survives one that throws', async () => {
    const allowRequest = (req, done) =>
      req._query.key === 'boom'
        ? assert.fail('boom')
        : setImmediate(done, 'Wrong key', req.res.setHeader('x-asked', '1') && req._query.key === 'ok');
    const { url, errors } = await startEngine({ allowRequest });
    const { status, json } = await request(url, POLL);
    assert.deepEqual([status, json.code, json.message], [403, Server.errors.FORBIDDEN, 'Wrong key']);
    await assert.rejects(websocket(url, WS), { status: 403 });
    assert.equal((await websocket(url, `${WS}&key=ok`)).headers['x-asked'], '1');
    assert.deepEqual(
      [(await request(url, `${POLL}&key=boom`)).status, (await errors.next()).message],
      [500, 'boom'],
    );
  });

  it('takes ids from generateId, but none that is in use', async () => {
    const { url, engine, refusals } = await startEngine();
    engine.generateId = async (req) => req._query.id ?? assert.fail('no id');
    assert.equal((await manualSession(url, 'EIO=4&id=__proto__')).open.sid, '__proto__');
    for (const query of ['&id=__proto__', '']) {
      assert.deepEqual(
        [(await request(url, POLL + query)).status, (await refusals.next()).context.name],
        [400, 'ID_GENERATION_ERROR'],
      );
    }
    assert.deepEqual(Object.keys(engine.clients), ['__proto__']);
  });

  it('offers only what its options allow', async () => {
    for (const options of [{ transports: ['polling'] }, { allowUpgrades: false }]) {
      const client = await manualSession((await startEngine(options)).url);
      assert.deepEqual(client.open.upgrades, []);
      await assert.rejects(client.websocket(), { status: 400 });
    }
    for (const options of [{ pingInterval: 'soon' }, { limits: { cap: 1 } }, { dropVolatile: true }])
      assert.throws(() => new Server(options), { code: 'ERR_INVALID_OPTION' });
    assert.equal(
      new Server({ maxHttpBufferSize: Infinity, pingTimeout: undefined, serveClient: false }).opts
        .pingTimeout,
      20_000,
    );
  });

  it('runs Express middleware on both transports, and keeps every cookie', async () => {
    const { url, engine, sessions } = await startEngine({ cookie: { name: 'route' } });
    engine.use(session({ secret: 'test', resave: false, saveUninitialized: true }));
    engine
      .on('initial_headers', (headers) => (headers['x-first'] = '1'))
      .on('headers', (headers) => (headers['x-each'] = '1'));
    const client = await manualSession(url);
    const names = ({ headers }) => [
      headers['set-cookie'].map((line) => line.split('=')[0]).sort(),
      headers['x-first'],
      headers['x-each'],
    ];
    assert.deepEqual(names(client.handshake), [['connect.sid', 'route'], '1', '1']);
    assert.ok(
      client.handshake.headers['set-cookie'].includes(
        `route=${client.open.sid}; Path=/; HttpOnly; SameSite=Lax`,
      ),
    );
    assert.deepEqual(names(await client.post('4a')), [['connect.sid'], undefined, '1']);
    assert.deepEqual(names(await websocket(url, WS)), [['connect.sid'], '1', '1']);
    for (const { request: req } of await sessions.take(2))
      assert.deepEqual([typeof req.session.id, req.res], ['string', null]);
  });

  it('lets middleware answer, fail or throw', async () => {
    const { url, engine, refusals } = await startEngine();
    const ACTS = {
      answer: (res) => res.writeHead(401).end('Log in'),
      fail: (_, next) => next(new Error('no')),
      reject: async () => assert.fail('no'),
    };
    engine.use((req, res, next) => ACTS[req._query.act](res, next));
    for (const [act, status] of Object.entries({ answer: 401, fail: 400, reject: 400 })) {
      assert.equal((await request(url, `${POLL}&act=${act}`)).status, status);
      await assert.rejects(websocket(url, `${WS}&act=${act}`), { status });
    }
    assert.deepEqual(
      [refusals.items.map(({ context }) => context.name), engine.clientsCount],
      [Array(4).fill('MIDDLEWARE_FAILURE'), 0],
    );
  });

  it('sends CORS headers, and refuses foreign origins only by option', async () => {
    for (const strictOrigin of [undefined, true]) {
      const { url } = await startEngine({ cors: { origin: [APP], credentials: true }, strictOrigin });
      const status = async (origin) => [
        (await request(url, POLL, { headers: { origin } })).status,
        await websocket(url, WS, { origin }).then(
          () => 101,
          (error) => error.status,
        ),
      ];
      assert.deepEqual(
        [await status(APP), await status(url), await status(OTHER)],
        [[200, 101], [200, 101], strictOrigin ? [403, 403] : [200, 101]],
      );
      const preflight = await request(url, POLL, { method: 'OPTIONS', headers: { origin: APP } });
      assert.deepEqual([preflight.status, preflight.headers['access-control-allow-origin']], [204, APP]);
    }
  });

  it('takes the address from a trusted proxy only', async () => {
    for (const [trustProxy, expected] of [
      [undefined, '127.0.0.1'],
      ['loopback', '192.0.2.1'],
    ]) {
      const { url, sessions } = await startEngine({ trustProxy });
      await manualSession(url, 'EIO=4', { headers: { 'x-forwarded-for': '192.0.2.1' } });
      assert.equal((await sessions.next()).remoteAddress, expected);
    }
  });

  itUnless('options')(
    'shares a Node server: other requests pass on, and upgrades that nobody takes are closed',
    async () => {
      const { url, port, server, sessions } = await startEngine({
        path: '/rt/',
        addTrailingSlash: false,
        destroyUpgradeTimeout: 20,
      });
      const theirs = new WebSocketServer({ noServer: true });
      server.on(
        'upgrade',
        (req, socket, head) => req.url === '/theirs' && theirs.handleUpgrade(req, socket, head, () => {}),
      );
      assert.equal((await request(url, POLL)).text, 'owner');
      const other = await websocket(url, '/theirs');
      assert.equal(await (await rawSocket(port, handshake('/nobody'))).ended, '');
      assert.equal(other.socket.readyState, 1);
      assert.equal(
        (
          await request(url, '/rt?EIO=4&transport=polling', {
            headers: { connection: 'upgrade', upgrade: 'h2c' },
          })
        ).status,
        200,
      );
      const { closed } = await sessions.next();
      other.drop();
      server.close();
      assert.equal((await closed).reason, 'forced close');
    },
  );

  it('can be handed requests, or listen by itself', async () => {
    const { engine } = watchEngine(new Server());
    const { server, url } = await nodeServer((req, res) => engine.handleRequest(req, res));
    server.on('upgrade', (...args) => engine.handleUpgrade(...args));
    const client = await engineClient(url);
    await new Promise((resolve) => client.on('upgrade', resolve));

    const { httpServer } = watchEngine(listen(0)).engine;
    afterTest(() => httpServer.close());
    await once(httpServer, 'listening');
    const own = `http://127.0.0.1:${httpServer.address().port}`;
    assert.deepEqual([(await request(own, POLL)).status, (await request(own, '/')).status], [200, 501]);
  });

  it('cuts off at the deadline of a shutdown what does not close', async () => {
    const { url, engine, sessions } = await startEngine();
    await manualSession(url);
    (await websocket(url, WS)).stall();
    await engine.shutdown({ timeout: 30 });
    assert.deepEqual(
      (await sessions.take(2)).map(({ readyState }) => readyState),
      ['closed', 'closed'],
    );
  });
});

describe('engine on an HttpServer', () => {
  async function start(listenOptions) {
    const server = await serve({}, listenOptions);
    const watched = watchEngine(new Server({ maxHttpBufferSize: 1000 }));
    const auth = (ctx, next) => {
      ctx.state.user = ctx.query.get('user');
      return ctx.state.user ? next() : new HttpError(401);
    };
    server.app.use(cors({ origin: APP })).handle('/engine.io/', auth, watched.engine.handler);
    return { ...server, ...watched };
  }

  it("stands behind its middleware and its origin rule, under the engine's own limits", async () => {
    const { url, sessions } = await start();
    assert.equal((await request(url, POLL)).status, 401);
    await assert.rejects(websocket(url, `${WS}&user=ada`, { origin: OTHER }), {
      status: 403,
      message: /To allow it/,
    });
    const client = await manualSession(url, 'EIO=4&user=bo', { headers: { origin: APP } });
    const direct = await websocket(url, `${WS}&user=ada`, { origin: APP });
    assert.equal(client.handshake.headers['access-control-allow-origin'], APP);
    assert.deepEqual(
      (await sessions.take(2)).map(({ state }) => state.user),
      ['bo', 'ada'],
    );
    direct.socket.send('4'.repeat(1001));
    assert.deepEqual([(await direct.closed).code, (await client.post('4'.repeat(1001))).status], [1009, 413]);
  });

  itUnless('versions')('polls over HTTP/2', async function () {
    const pem = certificate(this);
    const { url, sessions } = await start(pem);
    const options = { http2: true, ca: pem.cert };
    const client = await manualSession(url, 'EIO=4&user=bo', options);
    const own = await sessions.next();
    own.on('message', (data) => own.send(data));
    await request(url, client.path, { ...options, method: 'POST', body: '4hi' });
    assert.equal((await client.poll(options)).text, '4hi');
  });

  it("is drained by the server's close", async () => {
    const { app, url, sessions } = await start();
    const direct = await websocket(url, `${WS}&user=ada`);
    const client = await manualSession(url, 'EIO=4&user=bo');
    for (const own of await sessions.take(2)) own.send('last');
    const closing = app.close({ timeout: 60_000 });
    assert.deepEqual([(await direct.closed).code, direct.messages.items[1]], [1012, '4last']);
    // Each of these polls needs a new connection.
    assert.deepEqual([(await client.poll()).text, (await client.poll()).text], ['4last', '6\x1e1']);
    await closing;
  });
});
