import assert from 'node:assert/strict';

import { readBody, validateMessages } from 'tidewire/http';
import { csrf } from 'tidewire/middleware';
import { z } from 'zod';

import { websocket } from '../support/clients.js';
import { request } from '../support/http.js';
import { deferred, range } from '../support/inbox.js';
import { cookieOf } from '../support/middleware.js';
import { serve } from '../support/server.js';

const FORM = 'application/x-www-form-urlencoded';
const MULTIPART = 'multipart/form-data; boundary=b';
const part = (value) => `--b\r\nContent-Disposition: form-data; name="a"\r\n\r\n${value}\r\n`;

/** Resolves to the turns of the event loop during `work`. Work on data that is already there has none of its own. */
async function turnsDuring(work) {
  let turns = 0;
  const count = () => (turns++, (next = setImmediate(count)));
  let next = setImmediate(count);
  await work().finally(() => clearImmediate(next));
  return turns;
}

describe('other requests are served', () => {
  const long = 'é%é '.repeat(900_000);
  const many = range(10_000, String);
  for (const [name, type, body, a] of [
    ['a form of many fields', FORM, many.map((value) => `a=${value}`).join('&'), many],
    ['a form with a long field', FORM, String(new URLSearchParams({ a: long })), long],
    ['many parts', MULTIPART, `${many.map(part).join('')}--b--`, many],
    ['a long epilogue', MULTIPART, `${part('x')}--b--${' '.repeat(12_000_000)}`, 'x'],
    ['XML', 'text/xml', `<r><a>${long}</a></r>`, long],
  ]) {
    it(`while readBody parses ${name}`, async () => {
      const { app, url } = await serve();
      let value;
      // Loading the parser takes turns too, so that is done first.
      app.post('/first', (ctx) => readBody(ctx));
      await app.inject('/first', { method: 'POST', headers: { 'content-type': 'text/xml' }, body: '<r/>' });
      app.post('/', async (ctx) => {
        await ctx.bytes();
        return { turns: await turnsDuring(async () => (value = await readBody(ctx))) };
      });
      const { json } = await request(url, '/', { method: 'POST', headers: { 'content-type': type }, body });
      assert.deepEqual(value, { a });
      assert.ok(json.turns > 0);
    });
  }

  it('while csrf looks for its field, wherever that is', async () => {
    const { app, url } = await serve();
    let turns;
    app.use(async (ctx, next) => void (await ctx.bytes(), (turns = await turnsDuring(next))));
    app.use(csrf());
    app.get('/', (ctx) => ctx.state.csrfToken()).post('/', () => 'ok');
    const page = await request(url, '/');
    const headers = { cookie: cookieOf(page), 'content-type': FORM };
    for (const before of ['', `a=${'x'.repeat(8150)}&`, `a=${'x'.repeat(50_000)}&`, 'a&'.repeat(1_000_000)]) {
      const body = `${before}_csrf=${page.text}&b=${'y'.repeat(20_000)}`;
      assert.equal((await request(url, '/', { method: 'POST', headers, body })).text, 'ok');
    }
    assert.ok(turns > 0);
  });

  it('while messages that waited for a rule are handled', async () => {
    const { app, url } = await serve();
    const [rule, arrived, done, seen] = [deferred(), deferred(), deferred(), []];
    const handlers = validateMessages(
      z.number().refine(() => rule),
      {
        message(_, value) {
          // Each handler holds the thread for a millisecond.
          Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
          if (seen.push(value) === 100) done.resolve();
        },
      },
    );
    const message = (conn, data) => (data === '99' && arrived.resolve(), handlers.message(conn, data));
    app.ws('/', { ...handlers, message });
    const { socket } = await websocket(url, '/');
    for (const text of range(100, String)) socket.send(text);
    await arrived;
    const turns = await turnsDuring(() => (rule.resolve(true), done));
    assert.deepEqual(seen, range(100));
    assert.ok(turns > 0);
  });
});
