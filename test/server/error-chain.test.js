import assert from 'node:assert/strict';

import { createServer, HttpError, ServeMux } from 'tidewire';
import { exposeErrors } from 'tidewire/http';

import { afterTest } from '../support/cleanup.js';
import { websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { captureConsole, serve } from '../support/server.js';

const fail = (error) => () => Promise.reject(error);

describe('error handlers', () => {
  it('are asked from the innermost group outward, until one answers', async () => {
    const { app, url } = await serve();
    let asked;
    const note = (name) => (_, ctx) => (
      asked.push(name),
      ctx.query.get('stop') === name ? `by ${name}` : undefined
    );
    const trail = async (path, method) => (
      (asked = []),
      await request(url, path, { method }),
      asked.join(' ')
    );
    const mux = new ServeMux().onError(note('mux'));
    mux
      .group('/a/m')
      .onError(note('mux-group'))
      .get('/x', fail(new HttpError(409)));
    const outer = app.onError(note('app')).group('/a');
    outer.handle('/m/', mux.serve);
    const inner = outer
      .group('/b')
      .get('/', fail(new HttpError(409)))
      .ws('/live', fail(new HttpError(401)), {});
    assert.equal(await trail('/a/b'), 'app');
    inner.onError(note('first'), note('second'));
    outer.onError(note('outer'));
    assert.equal(await trail('/a/b'), 'first second outer app');
    assert.equal(await trail('/a/b?stop=second'), 'first second');
    assert.equal(await trail('/a/b', 'PUT'), 'first second outer app');
    assert.equal(await trail('/a/m/x'), 'mux-group mux outer app');
    assert.equal(await trail('/a/m/none'), 'mux outer app');
    assert.equal(await trail('/none'), 'app');
    await assert.rejects(websocket(url, '/a/b/live?stop=outer'), { status: 401, message: 'by outer' });
    assert.throws(() => app.onError({}), /onError takes functions/);
  });

  it('translate an error by returning or throwing another', async () => {
    const { app, url, errors } = await serve();
    const seen = [];
    app.get('/row', fail(new RangeError('no row')));
    app.get('/busy', fail(new HttpError(429, 'Busy', { headers: { 'retry-after': '3' } })));
    app.get('/down', fail(new TypeError('database')));
    app.onError((error) => {
      if (error instanceof RangeError) return new HttpError(404, 'No such note');
      if (error instanceof TypeError) return new HttpError(503);
      throw error.status === 429 ? new HttpError(403) : error;
    });
    app.onError((error, ctx) => void seen.push([error.status, ctx.status]));
    assert.equal((await request(url, '/row')).json.detail, 'No such note');
    const busy = await request(url, '/busy');
    assert.deepEqual([busy.status, busy.headers['retry-after']], [403, undefined]);
    assert.equal((await request(url, '/none')).status, 404);
    assert.deepEqual(errors.items, []);
    assert.deepEqual(
      [(await request(url, '/down')).status, (await errors.next()).message],
      [503, 'database'],
    );
    assert.deepEqual(
      seen,
      [404, 403, 404, 503].map((status) => [status, status]),
    );
  });

  it('lose no fault when they fail themselves', async () => {
    const { app, url, errors } = await serve();
    app
      .group('/throws')
      .onError(fail(new Error('second')))
      .get('/', fail(new Error('first')));
    app
      .group('/late')
      .onError((_, ctx) => (ctx.send('sent'), assert.fail('second')))
      .get('/', fail(new Error('first')));
    app
      .group('/unwritable')
      .onError(() => ({ toJSON: () => assert.fail('second') }))
      .get('/', fail(new Error('first')));
    for (const path of ['/throws', '/late', '/unwritable']) {
      assert.equal((await request(url, path)).status, 500);
      assert.deepEqual(
        (await errors.take(2)).map(({ message }) => message).sort(),
        ['first', 'second'],
        path,
      );
    }
  });

  it('leave a fault that none of them answered on the console', async () => {
    const lines = captureConsole();
    const app = createServer().onError((_, ctx) => ctx.query.get('answer'));
    app.get('/', fail(new Error('fault')));
    await app.inject('/?answer=sorry');
    assert.equal(lines.items.length, 0);
    await app.inject('/');
    assert.equal(lines.items.length, 1);
  });
});

describe('problem details', () => {
  it('carry a type, a title, an instance and extensions', async () => {
    const { app, url } = await serve();
    const members = { type: 'https://app.example/full', title: 'Room is full', instance: '/rooms/1' };
    app.get(
      '/',
      fail(
        new HttpError(409, 'All 8 seats are taken', {
          ...members,
          extensions: { seats: 8 },
          cause: new Error('secret'),
        }),
      ),
    );
    assert.deepEqual((await request(url, '/')).json, {
      ...members,
      status: 409,
      detail: 'All 8 seats are taken',
      seats: 8,
    });
    assert.throws(() => new HttpError(400, 'a', { extensions: { status: 200 } }), /standard member "status"/);
  });

  it('show a stack only when asked, and never in production', async () => {
    const { app, url, errors } = await serve();
    const { NODE_ENV } = process.env;
    afterTest(() =>
      NODE_ENV === undefined ? delete process.env.NODE_ENV : (process.env.NODE_ENV = NODE_ENV),
    );
    const error = new Error('secret', { cause: new Error('deeper') });
    error.cause.cause = error;
    process.env.NODE_ENV = 'production';
    app.group('/production').onError(exposeErrors()).get('/', fail(error));
    delete process.env.NODE_ENV;
    app.get('/default', fail(error));
    const dev = app.group('/dev').onError(exposeErrors()).get('/', fail(error));
    dev.get(
      '/{status}',
      (ctx) =>
        new HttpError(Number(ctx.params.status), 'own', { type: 'urn:a', headers: { 'retry-after': '1' } }),
    );
    for (const path of ['/default', '/production'])
      assert.deepEqual((await request(url, path)).json, {
        title: 'Internal Server Error',
        status: 500,
        detail: 'Internal Server Error',
      });
    const { detail, stack, causes } = (await request(url, '/dev')).json;
    assert.deepEqual(
      [detail, stack[0], causes[0][0], causes.length],
      ['secret', 'Error: secret', 'Error: deeper', 8],
    );
    assert.match(stack[1], /error-chain\.test\.js/);
    assert.deepEqual(await errors.take(3), [error, error, error]);
    const own = await request(url, '/dev/503');
    assert.deepEqual([own.json.type, own.headers['retry-after'], 'stack' in own.json], ['urn:a', '1', true]);
    assert.equal((await request(url, '/dev/400')).json.stack, undefined);
  });
});

describe('app.routes', () => {
  it('lists every route in order', () => {
    const app = createServer().handle('/any/', () => {});
    app
      .group('api.example/v1')
      .post('/users/{id}', () => {})
      .ws('/live', {})
      .sse('/events', {});
    app.ndjson('/lines', {}).webTransport('/live', {});
    assert.deepEqual(app.routes.map(Object.values), [
      ['http', undefined, undefined, '/any/', '/any/'],
      ['http', 'POST', 'api.example', '/v1/users/{id}', 'POST api.example/v1/users/{id}'],
      ['ws', 'GET', 'api.example', '/v1/live', 'GET (WebSocket) api.example/v1/live'],
      ['sse', 'GET', 'api.example', '/v1/events', 'GET api.example/v1/events'],
      ['ndjson', 'GET', undefined, '/lines', 'GET /lines'],
      ['webTransport', 'CONNECT', undefined, '/live', 'CONNECT (WebTransport) /live'],
    ]);
    assert.deepEqual(Object.keys(app.routes[0]), ['kind', 'method', 'host', 'path', 'pattern']);
  });
});
