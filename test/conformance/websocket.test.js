import assert from 'node:assert/strict';
import { constants, deflateRawSync } from 'node:zlib';

import { frame, handshake, rawWebSocket, websocket } from '../support/clients.js';
import { itUnless } from '../support/differences.js';
import { rawSocket } from '../support/http.js';
import { recorder, serve } from '../support/server.js';

async function start(options) {
  const { app, ...server } = await serve(options);
  const events = recorder({ error() {} });
  app.ws('/', events.handlers);
  const head = async (text) => (await rawSocket(server.port, text)).until('\r\n\r\n');
  return { ...server, ...events, head };
}

describe('RFC 6455', () => {
  it('4.2.2: refuses any version but 13, and names that', async () => {
    const { head } = await start();
    for (const version of ['8', '14', '13, 8']) {
      const answer = await head(handshake('/').replace('Version: 13', `Version: ${version}`));
      assert.match(answer, /^HTTP\/1.1 400.*sec-websocket-version: 13\r/is, version);
    }
  });

  itUnless('versions')('4.2.1: takes no handshake over HTTP/1.0', async () => {
    const { port } = await start();
    const socket = await rawSocket(port, handshake('/').replace('HTTP/1.1', 'HTTP/1.0'));
    assert.match(await socket.ended, /^HTTP\/1.1 426.*as HTTP\/1.0/s);
  });

  it('RFC 9110, 7.8: sends the 100 that was asked for before the 101', async () => {
    const { port } = await start();
    const socket = await rawSocket(port, handshake('/', 'Expect: 100-continue\r\n'));
    assert.match(await socket.until(' 101 '), /^HTTP\/1.1 100 /);
  });

  itUnless('closing')('5.5.2: answers a ping that comes while a close sends its queue', async () => {
    const { url, opened } = await start();
    const client = await websocket(url, '/');
    const conn = await opened.next();
    const pongs = [];
    client.socket.on('pong', (payload) => pongs.push(String(payload)));
    client.stall();
    for (let i = 0; i < 12; i++) conn.send(Buffer.alloc(1024 * 1024, i));
    conn.close(1000, 'done');
    await new Promise((resolve) => client.socket.ping('late', true, resolve));
    client.flow();
    assert.deepEqual(await client.closed, { code: 1000, message: 'done' });
    assert.deepEqual([client.messages.items.length, pongs], [12, ['late']]);
  });

  it('9.1: refuses a malformed list of extensions', async () => {
    const { head } = await start({ perMessageDeflate: true });
    const offer = (text) => head(handshake('/', `Sec-WebSocket-Extensions: ${text}\r\n`));
    for (const text of [';;', 'permessage-deflate; a=', 'a b', 'a; b="c d"'])
      assert.match(await offer(text), /^HTTP\/1.1 400/, text);
    assert.match(await offer('a ; b = "\\c";d, , e'), /^HTTP\/1.1 101/);
  });

  it('7.1.7: hands on nothing that follows text which is not UTF-8', async () => {
    const { port, messages, closed } = await start();
    const socket = await rawWebSocket(port, '/');
    socket.end(Buffer.concat([frame(0x81, Buffer.from([0xff])), frame(0x81, 'after')]));
    await closed.next();
    assert.deepEqual(messages.items, []);
  });
});

describe('RFC 7692', () => {
  it('5: declines an offer that it cannot use, and takes the next', async () => {
    const { head } = await start({ perMessageDeflate: {} });
    const offer = (text) => head(handshake('/', `Sec-WebSocket-Extensions: ${text}\r\n`));
    assert.match(
      await offer('permessage-deflate; x, other, permessage-deflate'),
      / 101 .*: permessage-deflate/s,
    );
    for (const text of ['permessage-deflate; x, permessage-deflate; server_max_window_bits=7', 'other']) {
      const answer = await offer(text);
      assert.match(answer, /^HTTP\/1.1 101/);
      assert.doesNotMatch(answer, /extensions/i);
    }
  });

  it('7: declines a window out of range, and a parameter that is named twice', async () => {
    const { head } = await start({ perMessageDeflate: true });
    const offer = (terms) =>
      head(handshake('/', `Sec-WebSocket-Extensions: permessage-deflate; ${terms}\r\n`));
    for (const terms of [
      'client_max_window_bits=7',
      'server_no_context_takeover; server_no_context_takeover',
    ])
      assert.doesNotMatch(await offer(terms), /extensions/i, terms);
    for (const terms of ['client_max_window_bits=10', 'client_max_window_bits="8"'])
      assert.match(await offer(terms), /permessage-deflate/, terms);
  });

  it('7.2.3: reads a stored block, and a message in two fragments', async () => {
    const { port, messages } = await start({ perMessageDeflate: {} });
    const socket = await rawWebSocket(port, '/', 'Sec-WebSocket-Extensions: permessage-deflate\r\n');
    for (const level of [0, 6]) {
      const bytes = deflateRawSync('tide', { level, finishFlush: constants.Z_SYNC_FLUSH }).subarray(0, -4);
      socket.write(Buffer.concat([frame(0x41, bytes.subarray(0, 3)), frame(0x80, bytes.subarray(3))]));
      assert.equal(await messages.next(), 'tide');
    }
  });
});
