import assert from 'node:assert/strict';
import { once } from 'node:events';
import http2 from 'node:http2';
import { connect as connectTls } from 'node:tls';

import { afterTest } from '../support/cleanup.js';
import { itUnless } from '../support/differences.js';
import { rawSocket } from '../support/http.js';
import { deferred, Inbox } from '../support/inbox.js';
import { recorder, serve } from '../support/server.js';
import { certificate } from '../support/system.js';

const get = (path, version = '1.1') => `GET ${path} HTTP/${version}\r\nHost: a\r\n\r\n`;
const clientEnded = (ctx) => once(ctx.raw.request.socket, 'end');

describe('a client that closes its half after the request', () => {
  const itHalfCloses = itUnless('halfClose');

  for (const version of ['1.1', '1.0']) {
    itHalfCloses(`gets the response of an async handler over HTTP/${version}`, async () => {
      const { app, port } = await serve();
      app.get('/', async (ctx) => ({ aborted: ctx.signal.aborted, late: !!(await clientEnded(ctx)) }));
      const socket = await rawSocket(port);
      assert.match(
        await socket.end(get('/', version)).ended,
        /^HTTP\/1.1 200 OK\r\n.*\r\n\r\n{"aborted":false,"late":true}$/s,
      );
    });
  }

  itHalfCloses('gets it under TLS', async function () {
    const pem = certificate(this);
    const { app, port } = await serve({}, pem);
    app.get('/', async (ctx) => (await clientEnded(ctx), Buffer.from('late')));
    const socket = connectTls({ port, host: '127.0.0.1', ca: pem.cert });
    afterTest(() => socket.destroy());
    const chunks = await socket.end(get('/')).toArray();
    assert.match(Buffer.concat(chunks).toString(), /^HTTP\/1.1 200 OK\r\n.*late$/s);
  });

  itHalfCloses('gets every pipelined response, and the whole of a stream', async () => {
    const { app, port } = await serve();
    app.get('/quick', () => 'quick');
    app.get('/rows', async function* (ctx) {
      yield 'first';
      await once(ctx.raw.request.socket, 'end');
      yield 'second';
    });
    const socket = await rawSocket(port, get('/rows') + get('/quick'));
    await socket.until('first');
    assert.match(await socket.end().ended, /5\r\nfirst\r\n0?6\r\nsecond\r\n0\r\n\r\nHTTP\/1.1 200 .*quick$/s);
  });

  itHalfCloses(
    'gets a head that was only stored, and the bytes of a hijacked socket, as they are',
    async () => {
      const { app, port } = await serve();
      app.get('/raw', async (ctx) => {
        ctx.raw.response.writeHead(200);
        await clientEnded(ctx);
        ctx.raw.response.end('late');
      });
      app.get(
        '/hijack',
        (ctx) =>
          void ctx
            .hijack()
            .on('data', function (data) {
              this.write(data);
            })
            .write('hello '),
      );
      assert.match(await (await rawSocket(port)).end(get('/raw')).ended, /^HTTP\/1.1 200 .*\r\n04\r\nlate/s);
      const socket = await rawSocket(port, get('/hijack'));
      await socket.until('hello ');
      assert.equal(await socket.end('you').ended, 'hello you');
    },
  );

  itUnless('versions')('has left if it speaks HTTP/2', async function () {
    const pem = certificate(this);
    const { app, url, port } = await serve({}, pem);
    const { handlers, opened, closed } = recorder();
    app.sse('/', handlers);
    const tls = connectTls({ port, host: '127.0.0.1', ca: pem.cert, ALPNProtocols: ['h2'] });
    const session = http2.connect(url, { createConnection: () => tls }).on('error', () => {});
    afterTest(() => session.destroy());
    session
      .request()
      .on('error', () => {})
      .resume();
    await opened.next();
    tls.end();
    assert.equal((await closed.next()).kind, 'client-close');
  });

  it('is told from one that has left, before and within the response', async () => {
    const { app, port } = await serve();
    const [entered, aborted] = [new Inbox(), new Inbox()];
    const wait = (ctx) => once(ctx.signal, 'abort', entered.push()).then(() => aborted.push(ctx.path));
    app.get('/head', wait).get('/body', async function* (ctx) {
      yield 'first';
      await wait(ctx);
    });
    app.get('/sized', async function* (ctx) {
      ctx.responseHeaders.set('content-length', '99');
      yield 'first';
      await wait(ctx);
    });
    for (const path of ['/head', '/body', '/sized']) {
      const socket = await rawSocket(port, get(path));
      await entered.next();
      if (path !== '/head') await socket.until('first');
      socket.destroy();
      assert.equal(await aborted.next(), path);
    }
  });

  it('has left an event stream', async () => {
    const { app, port } = await serve();
    const opened = deferred();
    const { handlers, closed } = recorder({ open: opened.resolve });
    app.sse('/', handlers);
    const socket = await rawSocket(port, get('/'));
    await opened;
    socket.end();
    assert.equal((await closed.next()).kind, 'client-close');
  });
});
