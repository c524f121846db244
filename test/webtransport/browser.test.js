import assert from 'node:assert/strict';
import { createHash, randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';

import { Server } from 'socket.io';
import { attachSocketIo } from 'tidewire/engine';

import { hasHttp3 } from '../runtime/index.js';
import { openPage } from '../support/browser.js';
import { nodeServer, watchEngine } from '../support/engine.js';
import { afterTest } from '../support/cleanup.js';
import { startGateway } from '../support/gateway.js';
import { Inbox } from '../support/inbox.js';
import { recorder, serve } from '../support/server.js';
import { certificate } from '../support/webtransport.js';

const SET_UP = `globalThis.options = { serverCertificateHashes: [{ algorithm: 'sha-256', value: Uint8Array.from([${[...certificate.hash]}]) }] };
  globalThis.connect = async (path) => {
    const session = new WebTransport(location.origin.replace('http', 'https') + path, options);
    return Object.assign(await (await import('/client.js')).openMessages(session), { session });
  };`;

/** A page and a WebTransport listener with the same port number, on the default provider. */
async function start(test, extra) {
  const page = await openPage(test);
  const server = await serve();
  const events = recorder(extra);
  const helper = import.meta.resolve('tidewire/webtransport/client');
  server.app.get('/', (ctx) => ctx.responseHeaders.set('content-type', 'text/html') && '<p>page</p>');
  server.app.get(
    '/{file}',
    (ctx) =>
      ctx.params.file.endsWith('.js') &&
      ctx.responseHeaders.set('content-type', 'text/javascript') &&
      readFileSync(new URL(ctx.params.file, helper)),
  );
  await server.app
    .webTransport('/live', events.handlers)
    .listenWebTransport({ ...certificate, port: server.port });
  await page.addInitScript(SET_UP);
  await page.goto(server.url);
  return { ...server, ...events, page };
}

if (hasHttp3) {
  describe('Chromium over HTTP/3', () => {
    it('sends and gets 16 MiB, byte for byte', async function () {
      const seed = randomBytes(65_521);
      const expected = Buffer.alloc(16 * 1024 * 1024, seed);
      const { page, messages } = await start(this, { open: (conn) => conn.send(expected) });
      const wrong = await page.evaluate(
        async (pattern) => {
          const channel = await globalThis.connect('/live');
          for await (const bytes of channel) {
            await channel.send(bytes);
            return [bytes.length, bytes.findIndex((byte, at) => byte !== pattern[at % pattern.length])];
          }
        },
        [...seed],
      );
      assert.deepEqual(wrong, [expected.length, -1]);
      assert.ok(expected.equals(await messages.next()));
    });

    it('gets all that was queued before a close, with datagrams before that', async function () {
      const tail = randomBytes(3_000_000);
      const { page, closed } = await start(this, {
        datagram: (conn, data) => conn.sendDatagram(data),
        message: (conn) => conn.close(4001, conn.send(tail) || 'bye'),
      });
      const seen = await page.evaluate(async () => {
        const channel = await globalThis.connect('/live');
        const { datagrams } = channel.session;
        (datagrams.createWritable?.() ?? datagrams.writable).getWriter().write(Uint8Array.of(7));
        const all = [[...(await datagrams.readable.getReader().read()).value]];
        channel.send('finish');
        for await (const bytes of channel)
          all.push([...new Uint8Array(await crypto.subtle.digest('SHA-256', bytes))]);
        await channel.closed;
        return all;
      });
      assert.deepEqual(seen, [[7], [...createHash('sha256').update(tail).digest()]]);
      assert.equal((await closed.next()).code, 4001);
    });

    it('is refused from a page of another origin', async function () {
      const { page, app, port, opened } = await start(this);
      const statuses = new Inbox();
      app.onError((error) => statuses.push(error.status));
      const other = await app.listen();
      await page.goto(other.url);
      await page.evaluate(
        (url) => new globalThis.WebTransport(url, globalThis.options).closed.catch(() => {}),
        `https://127.0.0.1:${port}/live`,
      );
      assert.deepEqual([await statuses.next(), opened.items], [403, []]);
    });

    it('leaves no session behind when a page is reloaded 200 times', async function () {
      this.timeout(180_000);
      const { page, app, opened, closed } = await start(this);
      for (let i = 0; i < 200; i++) {
        // Every other reload comes in the middle of the handshake.
        await page.evaluate(
          (wait) => {
            const opening = globalThis.connect('/live').then(
              (channel) => channel.send('x'),
              () => {},
            );
            return wait ? opening : undefined;
          },
          i % 2 === 0,
        );
        await page.reload();
      }
      let ended = 0;
      while (app.connections.size > 0) ended += (await closed.take(1)).length;
      assert.ok(opened.items.length >= 50);
      assert.equal(ended + closed.items.length, opened.items.length);
    });

    for (const transports of [['webtransport'], ['polling', 'webtransport']]) {
      it(`runs socket.io-client on ${transports.join(' then ')}, with CORS and middleware`, async function () {
        const { page, url } = await start(this);
        const { server, port } = await nodeServer();
        const io = attachSocketIo(
          new Server({ transports: ['polling', 'websocket', 'webtransport'], cors: { origin: url } }),
          server,
        );
        const methods = new Set();
        watchEngine(io.engine).engine.use((req, _, next) => methods.add(req.method) && next());
        io.on('connection', (socket) =>
          socket.on('echo', (data, ack) => ack([data, socket.conn.transport.name])),
        );
        await io.engine.listenWebTransport({ ...certificate, port });
        afterTest(() => page.close());

        await page.addScriptTag({ url: `http://127.0.0.1:${port}/socket.io/socket.io.js` });
        const seen = await page.evaluate(
          async ([address, names]) => {
            const socket = globalThis.io(address, {
              transports: names,
              transportOptions: { webtransport: globalThis.options },
            });
            await new Promise((resolve) =>
              names.length > 1 ? socket.io.engine.once('upgrade', resolve) : socket.once('connect', resolve),
            );
            const [bytes, name] = await socket.emitWithAck('echo', Uint8Array.of(1, 2));
            return [[...new Uint8Array(bytes)], name, socket.io.engine.transport.name];
          },
          [`http://127.0.0.1:${port}`, transports],
        );
        assert.deepEqual([seen, methods.has('CONNECT')], [[[1, 2], 'webtransport', 'webtransport'], true]);
      });
    }

    it("watches and resumes on the gateway's page", async function () {
      const page = await openPage(this);
      const { url, publish, stop } = await startGateway('--webtransport');
      await page.goto(url);
      for (const transport of ['WebSocket', 'WebTransport']) {
        await page.getByRole('radio', { name: transport }).check();
        await page.getByText(`Live on ${transport}`).waitFor();
        await publish('news', `on ${transport}`);
        await page.locator('#log .data').getByText(`on ${transport}`).waitFor();
      }
      assert.deepEqual(await page.locator('#log .via').allTextContents(), ['WebTransport', 'WebSocket']);
      assert.equal(await stop(), 0);
    });
  });
}
