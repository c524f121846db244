import assert from 'node:assert/strict';
import { createPrivateKey, X509Certificate } from 'node:crypto';

import { createPacketEncoderStream } from 'engine.io-parser';
import fc from 'fast-check';
import { createServer } from 'tidewire';
import { developmentCertificate, failsComponents, rwebtransport } from 'tidewire/webtransport';
import { openMessages } from 'tidewire/webtransport/client';

import { hasHttp3 } from '../runtime/index.js';
import { Inbox } from '../support/inbox.js';
import { recorder, serve } from '../support/server.js';

/** A provider whose sessions are streams in memory, so that a test decides where each chunk ends. */
async function start(options) {
  const server = await serve(options);
  const events = recorder();
  let offer;
  const provider = {
    name: 'memory',
    listen: async (_, take) => (offer = take) && { port: 0, close: async () => {} },
  };
  await server.app
    .webTransport('/', events.handlers)
    .listenWebTransport({ ...developmentCertificate(), provider });

  function connect(chunks) {
    const written = new Inbox();
    const session = {
      incomingBidirectionalStreams: ReadableStream.from([
        {
          readable: ReadableStream.from(chunks),
          writable: new WritableStream({ write: written.push, close: () => session.close({}) }),
        },
      ]),
      incomingUnidirectionalStreams: ReadableStream.from([]),
      datagrams: { readable: ReadableStream.from([]) },
    };
    session.closed = new Promise((resolve) => (session.close = resolve));
    offer({
      path: '/',
      headers: { host: 'a' },
      remoteAddress: '::1',
      httpVersion: '3.0',
      accept: async () => session,
      refuse: assert.fail,
    });
    return written;
  }
  return { ...server, ...events, connect };
}

/** Engine.IO's own encoding. Its packet type is the first character of a text. */
async function encode(messages) {
  const packets = messages.map((data) => ({
    type: 'message',
    data: typeof data === 'string' ? data.slice(1) : data,
  }));
  const chunks = [];
  for await (const chunk of ReadableStream.from(packets).pipeThrough(createPacketEncoderStream()))
    chunks.push(chunk);
  return Buffer.concat(chunks);
}

function cut(bytes, sizes) {
  const chunks = [];
  for (let at = 0, i = 0; at < bytes.length; i++)
    chunks.push(bytes.subarray(at, (at += sizes[i % sizes.length])));
  return chunks;
}

const size = fc.constantFrom(1, 2, 125, 126, 127, 3000, 65_535, 65_536);
const message = fc.oneof(
  fc.string({ unit: 'binary' }).map((text) => `4${text}`),
  size.map((n) => '4'.repeat(n)),
  size.map((n) => Buffer.alloc(n, n)),
);
const cuts = fc
  .array(fc.constantFrom(0, 1, 2, 3, 9, 100, 70_000), { maxLength: 4 })
  .map((sizes) => [...sizes, 40]);

describe('WebTransport framing', () => {
  it("is Engine.IO's, in both directions and in any chunking, on the server and in the helper", async () => {
    const { app, connect, messages, closed } = await start();
    const property = fc.asyncProperty(fc.array(message, { maxLength: 5 }), cuts, async (sent, sizes) => {
      const bytes = await encode(sent);
      app.once('connection', (conn) => conn.on('message', (data) => conn.send(data)));
      const written = connect(cut(bytes, sizes));
      assert.equal((await closed.next()).kind, 'client-close');
      assert.deepEqual([messages.items.splice(0), Buffer.concat(written.items)], [sent, bytes]);

      const [out, received] = [[], []];
      const incoming = new TransformStream();
      const stream = {
        readable: incoming.readable,
        writable: new WritableStream({ write: (chunk) => void out.push(chunk) }),
      };
      const client = await openMessages({
        ready: Promise.resolve(),
        closed: new Promise(() => {}),
        createBidirectionalStream: async () => stream,
      });
      for (const data of sent) await client.send(data);
      ReadableStream.from(cut(bytes, sizes)).pipeTo(incoming.writable);
      for await (const data of client) received.push(typeof data === 'string' ? data : Buffer.from(data));
      assert.deepEqual([received, Buffer.concat(out)], [sent, bytes]);
    });
    await fc.assert(property, { numRuns: 40 });
  });

  it('takes empty messages, and one of exactly the limit, byte by byte', async () => {
    const { connect, messages } = await start({ limits: { maxMessageSize: 3000 } });
    connect(cut(Buffer.concat([Buffer.of(0, 0x80), await encode([Buffer.alloc(3000, 'abc')])]), [1]));
    assert.deepEqual(await messages.take(3), ['', Buffer.alloc(0), Buffer.alloc(3000, 'abc')]);
  });

  for (const [name, hex, kind, cause] of [
    [
      'a length over the limit, from its header alone',
      'fe03e9',
      'message-too-large',
      /1001 bytes, over maxMessageSize of 1000/,
    ],
    ['a length that no memory holds', 'ffffffffffffffffff', 'message-too-large', /over maxMessageSize/],
    ['text that is not UTF-8', '01ff0162', 'invalid-payload', /UTF-8/],
    ['a stream that ends within a message', '0562', 'protocol-error', /within a message/],
  ]) {
    it(`refuses ${name}`, async () => {
      const { connect, messages, closed, errors } = await start({ limits: { maxMessageSize: 1000 } });
      connect([Buffer.from(`0161${hex}`, 'hex')]);
      const reason = await closed.next();
      assert.deepEqual(
        [reason.kind, messages.items, (await errors.next()).code],
        [kind, ['a'], 'ERR_INVALID_DATA'],
      );
      assert.match(reason.message, cause);
    });
  }
});

describe('WebTransport set-up', () => {
  it('makes a certificate that browsers take by its hash', () => {
    const { cert, key, hash } = developmentCertificate();
    const parsed = new X509Certificate(cert);
    assert.ok(
      parsed.verify(parsed.publicKey) &&
        parsed.checkPrivateKey(createPrivateKey(key)) &&
        parsed.checkIP('127.0.0.1'),
    );
    assert.deepEqual(
      [parsed.publicKey.asymmetricKeyDetails.namedCurve, parsed.fingerprint256.replaceAll(':', '')],
      ['prime256v1', hash.toString('hex').toUpperCase()],
    );
    assert.ok(
      Date.parse(parsed.validFrom) < Date.now() &&
        Date.parse(parsed.validTo) - Date.parse(parsed.validFrom) < 14 * 86_400_000,
    );
  });

  it('says what to install', async () => {
    const listen = (provider) => createServer().listenWebTransport({ ...developmentCertificate(), provider });
    await assert.rejects(listen(failsComponents()), {
      code: 'ERR_NO_PROVIDER',
      message: /npm install .*http3-quiche/,
    });
    await assert.rejects(createServer().listenWebTransport({}), {
      code: 'ERR_INVALID_OPTION',
      message: /cert and key/,
    });
    if (hasHttp3) return;
    await assert.rejects(listen(), {
      code: 'ERR_NO_PROVIDER',
      message: /Node 24 or 26.*npm install rwebtransport/,
    });
    await assert.rejects(listen(rwebtransport()), { code: 'ERR_NO_PROVIDER', message: /Node 24 or 26/ });
  });
});
