// For each deadline: a client that takes half of it, and one that never goes on.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

import { frame, handshake, rawWebSocket, websocket } from '../../support/clients.js';
import { differs } from '../../support/differences.js';
import { manualSession } from '../../support/engine.js';
import { rawSocket } from '../../support/http.js';

const TIME = 1500;
const inTime = () => sleep(TIME / 2);
const GET = 'GET /ok HTTP/1.1\r\nHost: localhost\r\n';

/** What `work` resolves to, which must not come early. */
async function late(work) {
  const start = performance.now();
  const result = await work();
  assert.ok(performance.now() - start > TIME * 0.75, 'The deadline came early');
  return result;
}

/** Sends a byte now and then, which must not put the deadline off. */
async function drip(port, start, pattern) {
  const socket = await rawSocket(port, start);
  const timer = setInterval(() => socket.write('x'), 50).unref();
  return socket.until(pattern).finally(() => clearInterval(timer));
}

async function inTwoParts(port, first, second) {
  const socket = await rawSocket(port, first);
  await inTime();
  socket.write(second);
  assert.match(await socket.until('\r\n\r\n'), /^HTTP\/1.1 200/);
}

const slowBody = (pathOf, pattern) => {
  const start = async (server, length) =>
    `POST ${await pathOf(server)} HTTP/1.1\r\nHost: localhost\r\nContent-Type: text/plain\r\nContent-Length: ${length}\r\n\r\n4`;
  return {
    under: async (server) => inTwoParts(server.port, await start(server, 2), 'x'),
    async over(server) {
      const head = await start(server, 9000);
      assert.match(await late(() => drip(server.port, head, pattern)), /^HTTP\/1.1 408/);
    },
  };
};

const stalledReader = (name, kind) => {
  async function stall({ url, ask }, who) {
    const client = await websocket(url, `/ws?name=${who}`);
    client.stall();
    await ask('send', who, 1024 * 1024, 12);
    return client;
  }
  return {
    rows: [`Connections: ${name}`],
    options: { limits: { [name]: TIME, maxBufferedAmount: 1024 * 1024, closeTimeout: 100 } },
    async under(server) {
      const client = await stall(server, 'under');
      await inTime();
      client.flow();
      await client.messages.take(12);
    },
    async over(server) {
      const reason = await late(() => stall(server, 'over').then(() => server.ask('closed', 'over')));
      assert.equal(reason.kind, kind);
    },
  };
};

async function probe(session) {
  const client = await session.websocket();
  client.socket.send('2probe');
  assert.equal(await client.messages.next(), '3probe');
  return client;
}

/** As `SIZES`, but `under` and `over` run side by side. */
export const DEADLINES = {
  'slow headers': {
    rows: ['HTTP: headersTimeout'],
    unless: 'options',
    options: { limits: { headersTimeout: TIME } },
    under: ({ port }) => inTwoParts(port, GET, '\r\n'),
    over: async ({ port }) =>
      assert.match(await late(() => drip(port, `${GET}x: `, 'headersTimeout')), /^HTTP\/1.1 408/),
  },
  'a slow body': {
    rows: ['HTTP: bodyTimeout'],
    options: { limits: { bodyTimeout: TIME } },
    ...slowBody(() => '/text', 'bodyTimeout'),
  },
  'slow middleware before an upgrade': {
    rows: ['HTTP: upgradeTimeout'],
    options: { limits: { upgradeTimeout: TIME } },
    under: ({ port }) => rawWebSocket(port, `/ws?delay=${TIME / 2}`),
    async over({ port }) {
      const answer = await late(async () =>
        (await rawSocket(port, handshake('/ws?delay=600000'))).until('upgradeTimeout'),
      );
      assert.match(answer, /^HTTP\/1.1 503/);
    },
  },
  'an idle connection': {
    rows: ['HTTP: keepAliveTimeout'],
    unless: 'options',
    options: { limits: { keepAliveTimeout: TIME } },
    async under({ port }) {
      const socket = await rawSocket(port, `${GET}\r\n`);
      await inTime();
      socket.write(`${GET}\r\n`);
      await socket.until(/200 OK.*200 OK/s);
    },
    over: ({ port }) => late(async () => (await rawSocket(port, `${GET}\r\n`)).ended),
  },
  'an answer that is not read': {
    rows: ['HTTP: writeTimeout'],
    options: { limits: { writeTimeout: TIME } },
    async under({ port, ask }) {
      const socket = (await rawSocket(port, `${GET.replace('ok', 'endless?name=under')}\r\n`)).pause();
      await inTime();
      assert.equal(await Promise.race([ask('closed', 'under'), ask('peak').then(() => 'open')]), 'open');
      socket.destroy();
    },
    async over({ port, ask }) {
      (await rawSocket(port, `${GET.replace('ok', 'endless?name=over')}\r\n`)).pause();
      await late(() => ask('closed', 'over'));
    },
  },
  'a burst that is not read': stalledReader('burstTimeout', 'slow-reader'),
  'messages that are not read': stalledReader('writeTimeout', 'write-timeout'),
  'a ping that is not answered': {
    rows: ['Connections: heartbeatInterval', 'Connections: heartbeatTimeout'],
    options: { limits: { heartbeatInterval: 200, heartbeatTimeout: TIME } },
    async under({ port }) {
      const socket = await rawWebSocket(port, '/ws');
      await socket.until('\x89');
      await inTime();
      socket.write(frame(0x8a));
      await socket.until(/\x89.*\x89/s);
    },
    async over({ port, ask }) {
      await rawWebSocket(port, '/ws?name=over');
      assert.equal((await late(() => ask('closed', 'over'))).kind, 'heartbeat-timeout');
    },
  },
  'a close that is not answered': {
    rows: ['Connections: closeTimeout'],
    options: { limits: { closeTimeout: TIME } },
    async under({ url, ask }) {
      const client = await websocket(url, '/ws?name=under');
      client.stall();
      await ask('close', 'under');
      await inTime();
      client.flow();
      assert.equal((await client.closed).code, 1000);
    },
    async over({ port, ask }) {
      const socket = await rawWebSocket(port, '/ws?name=over');
      const close = () => ask('close', 'over').then(() => socket.ended);
      await (differs('closing') ? close() : late(close));
    },
  },
  'a slow Engine.IO POST': {
    rows: ['Engine: httpRequestBodyTimeout'],
    options: { engine: { httpRequestBodyTimeout: TIME } },
    ...slowBody(async ({ url }) => (await manualSession(url)).path, '\r\n\r\n'),
  },
  'an Engine.IO ping that is not answered': {
    rows: ['Engine: pingInterval, pingTimeout'],
    options: { engine: { pingInterval: 200, pingTimeout: TIME } },
    async under({ url }) {
      const session = await manualSession(url);
      assert.equal((await session.poll()).text, '2');
      await inTime();
      await session.post('3');
      assert.equal((await session.poll()).text, '2');
    },
    async over({ url, ask }) {
      await manualSession(url, 'EIO=4&name=over');
      assert.equal(await late(() => ask('closed', 'over')), 'ping timeout');
    },
  },
  'an Engine.IO upgrade that is not finished': {
    rows: ['Engine: upgradeTimeout'],
    options: { engine: { upgradeTimeout: TIME } },
    async under({ url }) {
      const { socket, messages } = await probe(await manualSession(url));
      await inTime();
      socket.send('5');
      socket.send('4abc');
      assert.equal(await messages.next(), '43');
    },
    async over({ url }) {
      const session = await manualSession(url);
      await late(async () => (await probe(session)).closed);
      await session.post('4abc');
      assert.match((await session.poll()).text, /43$/);
    },
  },
};
