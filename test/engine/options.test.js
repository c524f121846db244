// Each test does the same to engine.io and to our engine, and expects the same of both.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { inspect } from 'node:util';

import { attach as attachStock } from 'engine.io';
import { attach } from 'tidewire/engine';
import ts from 'typescript';

import { afterTest } from '../support/cleanup.js';
import { websocket } from '../support/clients.js';
import { manualSession, nodeServer } from '../support/engine.js';
import { Inbox } from '../support/inbox.js';

const WS_PATH = '/engine.io/?EIO=4&transport=websocket';

async function observe(attachEngine, options, probe) {
  const { server, url } = await nodeServer();
  const engine = attachEngine(server, options);
  const sessions = new Inbox();
  let count = 0;
  engine.on('connection', sessions.push).generateId = () => `id-${count++}`;
  afterTest(() => engine.close());
  return probe(url, sessions);
}

async function compare(options, probe) {
  const expected = await observe(attachStock, options, probe);
  assert.deepEqual(await observe(attach, options, probe), expected, inspect(options));
}

/** The message that a session gets next, or false if it closes first. */
const outcome = (session) =>
  Promise.race([once(session, 'message'), once(session, 'close').then(() => false)]);

async function handshake(url) {
  const { open, handshake } = await manualSession(url);
  const cookie = handshake.headers['set-cookie']?.[0].split('; ').sort();
  return [open, cookie, handshake.headers['access-control-allow-origin']];
}

async function sizes(url, sessions) {
  const seen = [(await manualSession(url)).open.maxPayload];
  await sessions.next();
  for (const size of [1, 100, 101, 1_000_001]) {
    const client = await manualSession(url);
    const posted = outcome(await sessions.next());
    const post = client.post('4'.repeat(size)).catch(() => {});
    const { socket } = await websocket(url, WS_PATH);
    const sent = outcome(await sessions.next());
    socket.send('4'.repeat(size));
    seen.push([size, Boolean(await posted), Boolean(await sent)]);
    await post;
  }
  return seen;
}

async function codings(url, sessions) {
  const client = await manualSession(url);
  const session = await sessions.next();
  const seen = [];
  for (const size of [1, 1022, 1023]) {
    session.send('a'.repeat(size));
    const { headers, bytes } = await client.poll({ headers: { 'accept-encoding': 'gzip' } });
    seen.push([headers['content-encoding'], bytes.length]);
  }
  return seen;
}

async function deflated(url, sessions) {
  const client = await websocket(url, WS_PATH, { perMessageDeflate: { serverNoContextTakeover: true } });
  const [session] = await Promise.all([sessions.next(), client.messages.next()]);
  const seen = [client.socket.extensions];
  for (const size of [500, 5000]) {
    const before = client.tcp.bytesRead;
    session.send('a'.repeat(size));
    await client.messages.next();
    seen.push(client.tcp.bytesRead - before < size);
  }
  return seen;
}

const FALSY = [undefined, null, false, 0];
const CASES = [
  ['maxHttpBufferSize', sizes, [undefined, null, 0, -1, NaN, 100, 100.5, '100', '1mb', Infinity]],
  [
    'httpCompression',
    codings,
    [...FALSY, true, {}, { threshold: undefined }, { threshold: 0 }, { level: 0 }],
  ],
  [
    'perMessageDeflate',
    deflated,
    [
      ...FALSY,
      true,
      ...[undefined, null, 0, -1, 0.5, Infinity].map((threshold) => ({ threshold })),
      ...[undefined, -1, 0, 9].map((level) => ({ zlibDeflateOptions: { level } })),
    ],
  ],
  ['allowUpgrades', handshake, [...FALSY, 1]],
  ['transports', handshake, [['polling'], ['polling', 'webtransport'], 'polling']],
  ['pingInterval', handshake, [0, -1, null, 2500.5, '2500']],
  ['pingTimeout', handshake, [0, -1, null, 2500.5, '2500']],
  ['upgradeTimeout', handshake, [...FALSY, -1, NaN]],
  ['httpRequestBodyTimeout', handshake, [...FALSY, -1, NaN]],
  ['allowRequest', handshake, FALSY],
  ['cors', handshake, [...FALSY, true, {}, { origin: undefined }]],
  [
    'cookie',
    handshake,
    [
      ...FALSY,
      true,
      { path: undefined, httpOnly: undefined, sameSite: undefined },
      { priority: 'high', encode: (id) => id.toUpperCase() },
      ...[undefined, null, 0, 1.5, '60'].map((maxAge) => ({ maxAge })),
    ],
  ],
];

describe('engine options, beside engine.io', () => {
  for (const [name, probe, values] of CASES) {
    it(`${name} means the same`, async () => {
      for (const value of values) await compare({ [name]: value }, probe);
    });
  }

  it('a polling body is UTF-8 whatever its label', async () => {
    const labels = [
      'text/plain; charset=ISO-8859-1',
      'text/plain;charset=UTF-8, text/plain',
      'text/plain; charset=utf-16',
      'application/octet-stream; charset=utf-8',
      ';',
    ];
    for (const label of labels) {
      await compare({}, async (url, sessions) => {
        const client = await manualSession(url);
        const message = outcome(await sessions.next());
        return [(await client.post('4é', { 'content-type': label })).status, await message];
      });
    }
  });

  it('the types take what those of engine.io take, and io.engine needs no cast', function () {
    this.timeout(120_000);
    const program = ts.createProgram([fileURLToPath(new URL('usage.ts', import.meta.url))], {
      strict: true,
      noEmit: true,
      skipLibCheck: true,
      module: ts.ModuleKind.NodeNext,
      types: ['node'],
    });
    assert.deepEqual(
      ts
        .getPreEmitDiagnostics(program)
        .map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n')),
      [],
    );
  });
});
