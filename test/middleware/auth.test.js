import assert from 'node:assert/strict';

import { cors } from 'tidewire';
import { Server } from 'tidewire/engine';
import { authorize, basicAuth, bearerAuth, messageLimit, session } from 'tidewire/middleware';

import { afterTest } from '../support/cleanup.js';
import { ndjson, sse, websocket } from '../support/clients.js';
import { engineClient } from '../support/engine.js';
import { request } from '../support/http.js';
import { deferred } from '../support/inbox.js';
import { assertRefuses, movableClock } from '../support/middleware.js';
import { recorder, serve } from '../support/server.js';
import { certificate, PROVIDERS, webTransport } from '../support/webtransport.js';

async function guarded(...middleware) {
  const server = await serve();
  server.app.use(...middleware).get('/', (ctx) => ({ user: ctx.state.user }));
  const ask = (authorization, path = '/') =>
    request(server.url, path, { headers: authorization && { authorization } });
  return { ...server, ask };
}
const basic = (text, encoding) => `Basic ${Buffer.from(text, encoding).toString('base64')}`;

describe('basicAuth', () => {
  it('accepts a user in any spelling', async () => {
    const { ask } = await guarded(basicAuth({ users: { zoë: 'pä:ss', bo: '😀' } }));
    const text = 'zoë:pä:ss';
    for (const header of [
      basic(text),
      basic(text, 'latin1'),
      basic(text.normalize('NFD')),
      basic(text).replace('Basic', 'bASIC  '),
    ])
      assert.deepEqual((await ask(header)).json, { user: 'zoë' });
    assert.deepEqual((await ask(basic('bo:😀'))).json, { user: 'bo' });
  });

  it('challenges everybody else, also before an upgrade', async () => {
    const { app, url, ask } = await guarded(
      basicAuth({ users: { ada: 'one', bo: 'two' }, realm: 'The "back" room' }),
    );
    for (const [header, detail] of [
      [undefined, /are needed/],
      ['Bearer x', /are needed/],
      ['Basic', /not name:password/],
      ['Basic ada:one', /not name:password/],
      [basic('ada'), /not name:password/],
      ...['ada:two', 'ada:', 'Ada:one', 'nobody:', 'constructor:x'].map((text) => [basic(text), /is wrong/]),
    ]) {
      const { status, headers, json } = await ask(header);
      assert.deepEqual(
        [status, headers['www-authenticate']],
        [401, 'Basic realm="The \\"back\\" room", charset="UTF-8"'],
      );
      assert.match(json.detail, detail);
    }
    app.ws('/ws', { open: (conn) => conn.send(conn.state.user) });
    await assert.rejects(websocket(url, '/ws'), { status: 401 });
    assert.equal(await (await websocket(url, '/ws', { auth: 'ada:one' })).messages.next(), 'ada');
  });

  it('asks verify, and may be optional', async () => {
    const { ask } = await guarded(
      basicAuth({ optional: true, verify: async (name, password) => password === 'ok' && { name } }),
    );
    assert.deepEqual((await ask(basic('ada:ok'))).json, { user: { name: 'ada' } });
    assert.deepEqual((await ask()).json, {});
    assert.equal((await ask(basic('ada:no'))).status, 401);
  });

  it('refuses wrong options', () =>
    assertRefuses(basicAuth, [
      [{}, /either users or verify/],
      [{ users: { a: 'b' }, verify() {} }, /either users or verify/],
      [{ users: {} }, /passwords by name/],
      [{ users: 'ada' }, /passwords by name/],
      [{ users: { ada: undefined } }, /"ada" needs a password/],
      [{ users: { 'a:b': 'c' } }, /no colon/],
      [{ users: { a: 'b' }, realm: 'a\nb' }, /realm/],
    ]));
});

describe('bearerAuth', () => {
  const tokens = { ada: 'one', bo: 'two' };

  it('takes the token from the header alone by default', async () => {
    const { ask } = await guarded(bearerAuth({ tokens }));
    assert.deepEqual((await ask('bearer two')).json, { user: 'bo' });
    for (const [answer, challenge] of [
      [await ask(undefined, '/?access_token=one&token=one'), 'Bearer realm="Restricted"'],
      [await ask('Bearer'), 'Bearer realm="Restricted"'],
      [await ask('Bearer on'), 'Bearer realm="Restricted", error="invalid_token"'],
    ])
      assert.deepEqual([answer.status, answer.headers['www-authenticate']], [401, challenge]);
  });

  it('takes it from the query or a cookie by option, and keeps the answer private', async () => {
    const { url, ask } = await guarded(bearerAuth({ tokens, query: 'token', cookie: 'auth' }));
    const byQuery = await ask(undefined, '/?token=one');
    assert.deepEqual([byQuery.json.user, byQuery.headers['cache-control']], ['ada', 'private, no-cache']);
    assert.equal((await request(url, '/', { headers: { cookie: 'auth=two' } })).json.user, 'bo');
    assert.equal((await ask('Bearer two', '/?token=one')).json.user, 'bo');
    assert.match((await ask()).json.detail, /header or the query parameter token or the cookie auth$/);
  });

  it('asks verify and expires, and may be optional', async () => {
    const users = {
      good: { until: new Date(Date.now() + 60_000) },
      old: { until: 1 },
      odd: { until: 'soon' },
    };
    const { ask, errors } = await guarded(
      bearerAuth({ optional: true, verify: async (token) => users[token], expires: (user) => user.until }),
    );
    assert.deepEqual(
      [(await ask('Bearer good')).status, (await ask()).status, (await ask('Bearer none')).status],
      [200, 200, 401],
    );
    assert.equal((await ask('Bearer old')).json.detail, 'The token has expired');
    assert.equal((await ask('Bearer odd')).status, 500);
    assert.match((await errors.next()).message, /expires must return/);
  });

  it('refuses wrong options', () =>
    assertRefuses(bearerAuth, [
      [{}, /either tokens or verify/],
      [{ tokens: 'secret' }, /tokens by name/],
      [{ tokens: { ada: '' } }, /"ada" needs a token/],
      [{ tokens, query: true }, /query must be a string/],
    ]));

  describe('when the token expires', () => {
    const FINE_WHEEL = { limits: { closeTimeout: 100 } };
    const lasting = (options) =>
      bearerAuth({
        query: 'for',
        verify: (token) => Date.now() + Number(token),
        expires: (end) => end,
        ...options,
      });

    for (const [kind, connect] of Object.entries({ ws: websocket, sse, ndjson })) {
      it(`closes a ${kind} connection, and no other`, async () => {
        const { app, url } = await serve(FINE_WHEEL);
        const { handlers, closed } = recorder({
          close: (conn, reason) => closed.push([reason, Date.now() >= conn.state.user]),
        });
        app[kind]('/', lasting(), handlers)[kind]('/kept', lasting({ closeOnExpiry: false }), handlers);
        await connect(url, `/?for=${2 ** 40}`);
        await connect(url, '/kept?for=30');
        const { code, message } = await (await connect(url, '/?for=60')).closed;
        assert.deepEqual([code, message], [4401, 'token-expired']);
        assert.deepEqual(await closed.next(), [
          { kind: 'token-expired', code, message, reconnect: false },
          true,
        ]);
        assert.equal([...app.connections].filter((conn) => conn.readyState === 'open').length, 2);
      });
    }

    it('goes by the real clock', async () => {
      const { app, url } = await serve(FINE_WHEEL);
      const advance = movableClock();
      app.ws('/', lasting(), {
        open: () => advance(-100),
        close: (conn) => ended.resolve(Date.now() - conn.state.user),
      });
      const ended = deferred();
      await websocket(url, '/?for=30');
      assert.ok((await ended) >= 0);
    });

    it('closes a WebTransport session, as the message limit does', async () => {
      const { app } = await serve({ limits: { heartbeatTimeout: 100 } });
      const kind = PROVIDERS['HTTP/2'];
      app.use(cors({ origin: kind.origin })).webTransport('/', lasting(), messageLimit({ limit: 1 }), {});
      const { url } = await app.listenWebTransport({
        cert: certificate.cert,
        key: certificate.key,
        provider: kind.provider(),
      });
      assert.equal((await (await webTransport(kind, `${url}/?for=100`)).closed).code, 4401);
      const loud = await webTransport(kind, `${url}/?for=60000`);
      for (const text of 'ab') loud.channel.send(text);
      assert.equal((await loud.closed).code, 4429);
    });

    it("closes an engine's WebSocket", async () => {
      const { app, url } = await serve(FINE_WHEEL);
      const [engine, closed] = [new Server(), deferred()];
      afterTest(() => engine.close());
      engine.on('connection', (socket) => socket.on('close', (_, why) => closed.resolve(why)));
      app.handle('/engine.io/', lasting(), engine.handler);
      await engineClient(url, { transports: ['websocket'], query: { for: 60 } });
      assert.equal((await closed).kind, 'token-expired');
    });
  });
});

describe('authorize', () => {
  const granted = async (ctx) => ctx.query.get('may');
  async function statuses(options, paths) {
    const { ask } = await guarded(authorize(options));
    return await Promise.all(paths.map(async (path) => (await ask(undefined, path)).status));
  }

  it('needs all, any, or only a log-in', async () => {
    const paths = ['/', '/?may=', '/?may=a', '/?may=b+a', '/?may=ab'];
    assert.deepEqual(await statuses({ granted, all: ['a', 'b'] }, paths), [401, 403, 403, 200, 403]);
    assert.deepEqual(await statuses({ granted, any: ['a', 'b'] }, paths), [401, 403, 200, 200, 403]);
    assert.deepEqual(await statuses({ granted }, paths), [401, 200, 200, 200, 200]);
    assert.deepEqual(await statuses({ granted: () => new Set(['a b']), all: 'a b' }, ['/']), [200]);
  });

  it('takes nobody for logged in by a value that is not truthy', async () => {
    for (const value of [null, false, 0])
      assert.deepEqual(await statuses({ granted: () => value }, ['/']), [401]);
  });

  it('challenges with the schemes that the request could have used', async () => {
    const basicOnly = basicAuth({ users: { ada: 'word' }, realm: 'staff', optional: true });
    const bearerOnly = bearerAuth({ tokens: { ada: 'key' }, realm: 'api', optional: true });
    for (const [middleware, challenge] of [
      [[bearerOnly], 'Bearer realm="api"'],
      [[basicOnly, bearerOnly], 'Basic realm="staff", charset="UTF-8", Bearer realm="api"'],
      [[session()], 'Cookie realm="Restricted"'],
      [[], 'Bearer realm="Restricted"'],
    ]) {
      const { status, headers } = await (await guarded(...middleware, authorize({ granted }))).ask();
      assert.deepEqual([status, headers['www-authenticate']], [401, challenge]);
    }
  });

  it('tells the holder of a token, and nobody else, which scope it lacks', async () => {
    const auth = bearerAuth({ tokens: { ada: 'key' }, realm: 'api', optional: true });
    const insufficient = 'Bearer realm="api", error="insufficient_scope"';
    for (const [options, authorization, challenge] of [
      [{ all: ['a', 'b'] }, 'Bearer key', `${insufficient}, scope="a b"`],
      [{ all: 'say "é"' }, 'Bearer key', insufficient],
      [{ any: ['b', 'c'] }, 'Bearer key', insufficient],
      [{ check: () => false }, 'Bearer key', insufficient],
      [{ all: 'b' }, undefined, undefined],
    ]) {
      const { ask } = await guarded(auth, authorize({ granted, ...options }));
      const { status, headers } = await ask(authorization, '/?may=a');
      assert.deepEqual([status, headers['www-authenticate']], [403, challenge]);
    }
  });

  it('passes a check only on true', async () => {
    const check = async (ctx) => JSON.parse(ctx.query.get('is'));
    assert.deepEqual(await statuses({ check }, ['/?is=true', '/?is=false', '/?is=[]']), [200, 403, 403]);
  });

  it('refuses a rule that would let everybody in', () =>
    assertRefuses(authorize, [
      [{}, /give all/],
      [{ all: [], granted }, /name a permission/],
      [{ all: undefined, granted }, /all must be/],
    ]));
});
