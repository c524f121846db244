// What unlucky and careless clients do. Each takes the server, seeded choices and a name of its own.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

import { frame, handshake, rawWebSocket, sse, websocket } from '../../support/clients.js';
import { manualSession } from '../../support/engine.js';
import { rawSocket, request } from '../../support/http.js';

const ENGINE = '/engine.io/?EIO=4&transport=websocket';
const head = (method, path, more = '') => `${method} ${path} HTTP/1.1\r\nHost: localhost\r\n${more}\r\n`;

/** Writes some of the bytes, and then leaves with a reset or a plain close. */
async function breakOff(socket, bytes, random) {
  const [part, delay, how] = [
    bytes.slice(0, random.between(1, bytes.length)),
    random.between(0, 3),
    random.pick(['resetAndDestroy', 'destroy']),
  ];
  socket.write(part);
  await sleep(delay);
  if (!socket.destroyed) socket[how]();
}

export const MISHAPS = {
  async churn({ url }, random) {
    const [connect, path] = random.pick([
      [websocket, '/ws?feed=plain'],
      [websocket, '/ws?feed=envelope'],
      [websocket, `${ENGINE}&feed=plain`],
      [sse, '/sse?feed=plain'],
    ]);
    const client = await connect(url, path);
    await sleep(random.between(0, 20));
    if (client.socket && random.between(0, 1)) client.socket.close();
    else client.drop();
    await client.closed;
  },

  async 'reset in a frame'({ port }, random) {
    const socket = await rawWebSocket(port, random.pick(['/ws?feed=plain', `${ENGINE}&feed=plain`]));
    const text = '4'.repeat(random.pick([5, 200, 70_000]));
    await breakOff(socket, Buffer.concat([frame(0x01, text), frame(0x89), frame(0x80, text)]), random);
  },

  async 'reset in a request'({ port }, random) {
    const bytes = random.pick([
      handshake('/ws?feed=plain'),
      head('POST', '/text', 'Content-Type: text/plain\r\nContent-Length: 900\r\n') + 'x'.repeat(800),
    ]);
    await breakOff(await rawSocket(port), bytes, random);
  },

  async 'reset before an answer'({ port }, random) {
    const bytes = random.pick([handshake('/ws?feed=plain&delay=3'), head('GET', '/sse?feed=plain&delay=3')]);
    await breakOff(await rawSocket(port, bytes.slice(0, -1)), '\n', random);
  },

  async 'bad frame'({ port, ask }, random, name) {
    const socket = await rawWebSocket(port, `/ws?feed=plain&name=${name}`);
    socket.end(random.pick([frame(0x83), frame(0x81, Buffer.of(0xff)), frame(0x82, '', 2 ** 40)]));
    assert.notEqual((await ask('closed', name)).code, 1000);
    socket.destroy();
  },

  async 'aborted poll'({ port }, random) {
    const bytes = head('GET', `/poll?topic=${random.pick(['feed', 'quiet'])}`);
    await breakOff(await rawSocket(port, bytes.slice(0, -1)), '\n', random);
  },

  async 'aborted Engine.IO request'({ url, port, ask }, random, name) {
    const session = await manualSession(url, `EIO=4&feed=plain&name=${name}`);
    const bytes = random.pick([
      head('GET', session.path),
      head('POST', session.path, 'Content-Length: 50\r\n') + '4part',
      handshake(session.path.replace('polling', 'websocket')),
    ]);
    await breakOff(await rawSocket(port, bytes.slice(0, -1)), bytes.slice(-1), random);
    // A session outlives a lost request. Its client says goodbye, so that the run need not wait for a ping.
    const closed = ask('closed', name).then(() => true);
    do await session.post('1').catch(() => {});
    while (!(await Promise.race([closed, sleep(20, false)])));
  },

  async 'stalled reader'({ url, port, ask }, random, name) {
    const query = `feed=plain&flood=1&name=${name}`;
    const bytes = random.pick([
      handshake(`/ws?${query}`),
      handshake(`${ENGINE}&${query}`),
      head('GET', `/sse?${query}`),
      undefined,
    ]);
    const socket = bytes ? (await rawSocket(port, bytes)).pause() : undefined;
    if (!socket) await manualSession(url, `EIO=4&${query}`);
    const reason = await ask('closed', name);
    assert.match(reason.kind ?? reason, /^(slow-reader|transport error)$/);
    socket?.destroy();
  },

  async 'throwing handler'({ url }, random) {
    const kind = random.pick(['throw', 'reject', 'open', 'close', 'stream', 'route', 'session']);
    if (kind === 'route') return assert.equal((await request(url, '/throw')).status, 500);
    if (kind === 'stream')
      return assert.equal((await (await sse(url, '/sse?feed=plain&fail=1')).closed).code, 1011);
    const path = { open: '/ws?fail=1', close: '/ws?failClose=1', session: `${ENGINE}&` }[kind] ?? '/ws?';
    const client = await websocket(url, `${path}&feed=plain`);
    if (kind === 'close') client.socket.close(1011);
    else if (kind !== 'open') client.socket.send(kind === 'session' ? '4throw' : kind);
    const { code } = await client.closed;
    if (kind !== 'session') assert.equal(code, 1011);
  },
};
