import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { type } from 'arktype';
import { validate, validateAnswer, validateMessages, ValidationError } from 'tidewire/http';
import { toMsgpack } from 'tidewire/types';
import * as v from 'valibot';
import { z } from 'zod';

import { frame, rawWebSocket, websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { deferred, Inbox, range } from '../support/inbox.js';
import { serve } from '../support/server.js';

const post = (url, path, body, headers) =>
  request(url, path, {
    method: 'POST',
    body: JSON.stringify(body),
    headers: { 'content-type': 'application/json', ...headers },
  });

const LIBRARIES = {
  Zod: {
    params: z.object({ id: z.coerce.number() }),
    query: z.object({ by: z.object({ tag: z.array(z.string()) }) }),
    headers: z.object({ 'x-key': z.string() }),
    body: z.object({ items: z.array(z.object({ n: z.number() })) }),
  },
  Valibot: {
    params: v.object({ id: v.pipe(v.string(), v.digits(), v.transform(Number)) }),
    query: v.object({ by: v.object({ tag: v.array(v.string()) }) }),
    headers: v.object({ 'x-key': v.string() }),
    body: v.object({ items: v.array(v.object({ n: v.number() })) }),
  },
  ArkType: {
    params: type({ id: 'string.integer.parse' }),
    query: type({ by: { tag: 'string[]' } }),
    headers: type({ 'x-key': 'string', '+': 'delete' }),
    body: type({ items: type({ n: 'number' }).array(), '+': 'delete' }),
  },
};

for (const [library, schemas] of Object.entries(LIBRARIES)) {
  describe(`validation with ${library}`, () => {
    const body = { items: [{ n: 1 }] };

    it('gives the output for each part, or the errors of all by field', async () => {
      const { app, url } = await serve();
      app.post('/{id}', (ctx) => validate(ctx, schemas));
      assert.deepEqual((await post(url, '/7?by[tag][]=%C3%A9', body, { 'X-Key': 'k' })).json, {
        params: { id: 7 },
        query: { by: { tag: ['é'] } },
        headers: { 'x-key': 'k' },
        body,
      });
      const { status, headers, json } = await post(url, '/x', { items: [{ n: 1 }, { n: 'two' }] });
      assert.deepEqual([status, headers['content-type']], [400, 'application/problem+json']);
      assert.deepEqual(Object.keys(json.errors), [
        'params.id',
        'query.by',
        'headers.x-key',
        'body.items.1.n',
      ]);
      assert.match(json.errors['body.items.1.n'][0], /number/);
      assert.match(json.detail, /"params.id"/);
    });

    it('bounds the errors that it lists, and says so', async () => {
      const { app, url } = await serve();
      app.post('/', (ctx) => validate(ctx, { body: schemas.body }));
      const { json, text } = await post(url, '/', { items: range(150, () => ({ n: 'x'.repeat(2000) })) });
      assert.equal(Object.keys(json.errors).length, 100);
      assert.match(json.detail, /and 95 more; 50 further errors/);
      assert.ok(text.length < 60_000);
    });

    it('strips an answer, and keeps a wrong one from the client', async () => {
      const { app, url, errors } = await serve();
      app.post('/', async (ctx) => validateAnswer(schemas.body, await ctx.json()));
      assert.deepEqual((await post(url, '/', { ...body, secret: 1 })).json, body);
      const { status, text } = await post(url, '/', { items: 'secret' });
      assert.equal(status, 500);
      assert.doesNotMatch(text, /items|secret/);
      const error = await errors.next();
      assert.deepEqual([error.code, Object.keys(error.cause.errors)], ['ERR_INVALID_DATA', ['answer.items']]);
    });

    it('guards an upgrade, and then its messages', async () => {
      const { app, url, errors } = await serve();
      const guard = async (ctx, next) => {
        ctx.state.input = await validate(ctx, { params: schemas.params, query: schemas.query });
        return next();
      };
      const message = (conn, { items }) => conn.send(`${conn.state.input.params.id + items[0].n}`);
      app.ws('/{id}', guard, validateMessages(schemas.body, { protocols: ['p'], message }));
      await assert.rejects(websocket(url, '/7'), { status: 400, message: /query.by/ });
      const { socket, messages, closed } = await websocket(url, '/7?by[tag][]=a', { protocols: ['p'] });
      for (const data of [JSON.stringify(body), toMsgpack(body), '{"items":1}', JSON.stringify(body)])
        socket.send(data);
      assert.deepEqual(await closed, {
        code: 1007,
        message: 'invalid-payload: Invalid input in "message.items"',
      });
      assert.deepEqual(messages.items, ['8', '8']);
      assert.ok((await errors.next()) instanceof ValidationError);
    });
  });
}

const ASYNC_RULES = {
  Zod: (rule) => z.unknown().refine(rule, 'Taken'),
  Valibot: (rule) => v.pipeAsync(v.unknown(), v.checkAsync(rule, 'Taken')),
};

for (const [library, schemaOf] of Object.entries(ASYNC_RULES)) {
  describe(`async rules with ${library}`, () => {
    async function live(rule, options) {
      const server = await serve(options?.server);
      const [log, opened] = [new Inbox(), deferred()];
      const handlers = {
        open: opened.resolve,
        message: (_, value) => log.push(value),
        close: (_, { kind }) => log.push(kind),
        ...options?.handlers?.(log),
      };
      server.app.ws('/', validateMessages(schemaOf(rule), handlers));
      const connect = async () => ({ ...(await websocket(server.url, '/')), conn: await opened });
      return { ...server, log, opened, connect };
    }
    const closeOf = (conn) => new Promise((resolve) => conn.once('close', resolve));
    const arrival = (conn, count) => new Promise((resolve) => conn.on('message', () => --count || resolve()));

    it('run once, and one that rejects is a 500', async () => {
      const { app, url, errors } = await serve();
      const seen = [];
      const body = schemaOf(
        async (name) => seen.push(name) && (name === 'down' ? assert.fail('down') : name !== 'ada'),
      );
      app.post('/', (ctx) => validate(ctx, { body }));
      assert.deepEqual((await post(url, '/', 'bo')).json, { body: 'bo' });
      assert.deepEqual((await post(url, '/', 'ada')).json.errors, { body: ['Taken'] });
      assert.deepEqual([(await post(url, '/', 'down')).status, (await errors.next()).message], [500, 'down']);
      assert.deepEqual(seen, ['bo', 'ada', 'down']);
    });

    it('keep messages in order, with the close last', async () => {
      const go = deferred();
      const { connect, log } = await live(async (n) => (n === 1 ? go : n !== 3), {
        handlers: (log) => ({ invalid: (_, { errors }) => log.push(errors.message[0].slice(0, 12)) }),
      });
      const { socket, conn } = await connect();
      for (const text of ['1', '2', '3', '{', '5']) socket.send(text);
      socket.close();
      await closeOf(conn);
      assert.deepEqual(log.items, []);
      go.resolve(true);
      assert.deepEqual(await log.take(6), [1, 2, 'Taken', 'Invalid JSON', 5, 'client-close']);
    });

    it('hold back a client whose messages pile up, and lose none', async () => {
      const go = deferred();
      const { connect, log } = await live(async () => go);
      const { socket, conn } = await connect();
      let taken = 0;
      const paused = new Promise((resolve) =>
        conn.on('message', () => ++taken && conn.isPaused && resolve()),
      );
      for (const n of range(3000)) socket.send(String(n));
      await paused;
      await nextTurn();
      assert.ok(taken < 300, `${taken} messages wait`);
      go.resolve(true);
      assert.deepEqual([await log.take(3000), conn.isPaused], [range(3000), false]);
    });

    it('cut off a client that keeps sending during a shutdown', async () => {
      const go = deferred();
      const { app, port, opened } = await live(async () => go, {
        server: { limits: { maxMessageSize: 100, closeTimeout: 60_000 } },
      });
      const socket = await rawWebSocket(port, '/');
      const closed = closeOf(await opened);
      const closing = app.close({ timeout: 60_000 });
      await socket.until('server-shutdown');
      socket.write(Buffer.concat(range(1000, () => frame(0x81, '1'))));
      await Promise.all([closed, closing, socket.ended]);
      assert.equal((await opened).readyState, 'closed');
      go.resolve(true);
    });

    it('hand out nothing more once the client is turned away', async () => {
      for (const [verdict, end, kind] of [
        [true, ({ conn }) => conn.close(), 'server-close'],
        [false, ({ socket }) => socket.close(), 'client-close'],
      ]) {
        const go = deferred();
        const { connect, log } = await live(async (n) => n === 2 || go);
        const client = await connect();
        for (const text of ['1', '2']) client.socket.send(text);
        await arrival(client.conn, 2);
        end(client);
        await closeOf(client.conn);
        go.resolve(verdict);
        assert.equal(await log.next(), kind);
      }
    });

    it('close the connection if they reject or never settle', async () => {
      for (const [rule, message] of [
        [async () => assert.fail('down'), /down/],
        [async () => deferred(), /timeout of 20 ms/],
      ]) {
        const { connect, log, errors } = await live(rule, { handlers: () => ({ timeout: 20 }) });
        const { socket, closed } = await connect();
        socket.send('1');
        assert.deepEqual([(await closed).code, await log.next()], [1011, 'handler-error']);
        assert.match((await errors.next()).message, message);
      }
    });
  });
}

describe('validation', () => {
  it('awaits each handler if it is serial, and takes a decoder', async () => {
    const { app, url } = await serve();
    const log = new Inbox();
    const message = async (_, text) => {
      log.push(`start ${text}`);
      await request(url, '/none');
      log.push(`end ${text}`);
    };
    app.ws('/', validateMessages(v.string(), { serial: true, decode: String, message }));
    const { socket } = await websocket(url, '/');
    for (const text of 'ab') socket.send(text);
    assert.deepEqual(await log.take(4), ['start a', 'end a', 'start b', 'end b']);
  });

  it('holds messages to the limits of a body', async () => {
    const { app, url } = await serve({ limits: { maxBodyDepth: 1 } });
    const invalid = (conn, { errors }) => conn.send(errors.message[0]);
    app.ws('/', validateMessages(v.unknown(), { message: assert.fail, invalid }));
    const { socket, messages } = await websocket(url, '/');
    for (const text of ['[[]]', '{"__proto__":1}']) socket.send(text);
    assert.deepEqual(await messages.take(2), [
      'The message is nested deeper than maxBodyDepth of 1',
      'The message has the key __proto__, which is not allowed',
    ]);
  });

  it('checks an uploaded file, and answers rules of the application in the same way', async () => {
    const { app, url } = await serve();
    app.post('/', async (ctx) => {
      const { body } = await validate(
        ctx,
        { body: z.object({ cv: z.file().max(3) }) },
        { accept: ['multipart'] },
      );
      throw new ValidationError({ 'body.cv': [`${body.cv.name} exists`] });
    });
    const upload = async (content) => {
      const body = `--B\r\nContent-Disposition: form-data; name=cv; filename=a\r\n\r\n${content}\r\n--B--`;
      const headers = { 'content-type': 'multipart/form-data; boundary=B' };
      return (await request(url, '/', { method: 'POST', body, headers })).json;
    };
    assert.deepEqual(await upload('abc'), {
      title: 'Bad Request',
      status: 400,
      detail: 'Invalid input in "body.cv"',
      errors: { 'body.cv': ['a exists'] },
    });
    assert.match((await upload('abcd')).errors['body.cv'][0], /3 bytes/);
    assert.equal((await post(url, '/', {})).status, 415);
  });

  it('refuses a wrong schema or option by name', async () => {
    const { app, url, errors } = await serve();
    for (const [index, [schemas, message]] of [
      [{ bdy: v.string() }, /"bdy"/],
      [{ body: undefined }, /body must be a Standard Schema/],
    ].entries()) {
      app.get(`/${index}`, (ctx) => validate(ctx, schemas));
      assert.equal((await request(url, `/${index}`)).status, 500);
      assert.match((await errors.next()).message, message);
    }
    assert.throws(() => validateMessages({}, { message() {} }), /Standard Schema/);
    assert.throws(() => validateMessages(v.string(), {}), /message handler/);
    assert.throws(() => validateMessages(v.string(), { message() {}, timeout: 0 }), /timeout/);
  });
});
