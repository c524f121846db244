import assert from 'node:assert/strict';

import { sse, websocket } from '../support/clients.js';
import { runCommand, startGateway } from '../support/gateway.js';
import { rawSocket, request } from '../support/http.js';
import { range } from '../support/inbox.js';
import { startRedis, until } from '../support/redis.js';

const from = (address) => ({ 'x-forwarded-for': address });
const stats = async (url) => (await request(url, '/stats')).json;
const dataOf = async (client, count) =>
  (await client.messages.take(count)).map((json) => JSON.parse(json).data);

describe('gateway operations', () => {
  it('holds its limits, by the address that a trusted proxy gives', async () => {
    const { url, publish } = await startGateway(
      ...[
        '--max-connections=2',
        '--max-connections-per-address=1',
        '--max-topics=2',
        '--max-message-size=1KiB',
      ],
      ...['--publish-rate=2/h', '--subscribe-rate=3/h', '--trust-proxy=loopback'],
    );
    const ask = async (address, topics = 't') =>
      (await request(url, `/topics/${topics}?wait=0`, { headers: from(address) })).json;
    await websocket(url, '/topics/t', { headers: from('10.0.0.1') });
    assert.match((await ask('10.0.0.1')).detail, /limit of 1 connections for one address/);
    assert.match((await ask('10.0.0.2', 'a,b,c')).detail, /3 topics were named, over the limit of 2/);
    assert.deepEqual((await ask('10.0.0.2', 'a,b,a')).messages, []);
    await sse(url, '/topics/t', { headers: from('10.0.0.2') });
    assert.match((await ask('10.0.0.2')).detail, /rate limit of 3 requests/);
    assert.equal((await ask('10.0.0.3')).status, 503);

    const statuses = [];
    for (const size of [1024, 1025, 1]) statuses.push((await publish('t', 'x'.repeat(size))).status);
    assert.deepEqual(statuses, [200, 413, 429]);
    assert.equal((await publish('t', 'x', from('10.0.0.4'))).status, 200);
  });

  it('publishes a retry once', async () => {
    const { publish, poll } = await startGateway();
    const { cursor } = await poll('t');
    const first = await publish('t', 'a', { 'idempotency-key': 'k' });
    assert.equal((await publish('t', 'a', { 'idempotency-key': '"k"' })).json.id, first.json.id);
    assert.match((await publish('t', 'a', { 'idempotency-key': 'k'.repeat(257) })).json.detail, /1 to 256/);
    assert.equal((await poll('t', `after=${cursor}`)).messages.length, 1);
  });

  it('has metrics, with no label that a client chose', async () => {
    const { url, publish, poll } = await startGateway();
    const { cursor } = await poll('secret-topic');
    const [socket, stream] = [
      await websocket(url, '/topics/secret-topic'),
      await sse(url, '/topics/secret-topic'),
    ];
    await publish('secret-topic', 'x');
    await poll('secret-topic', `after=${cursor}`);
    await Promise.all([socket.messages.take(2), stream.messages.take(2), request(url, '/secret-path')]);
    socket.socket.close(4000, 'secret-reason');
    await until(async () => (await stats(url)).now.connections.websocket === 0);
    const { text, headers } = await request(url, '/metrics');
    assert.match(headers['content-type'], /^text\/plain; version=0.0.4/);
    for (const line of [
      '# TYPE tidewire_connections gauge',
      'tidewire_connections{transport="sse"} 1',
      'tidewire_topics 1',
      'tidewire_queued_bytes 0',
      'tidewire_broker_state{state="ready"} 1',
      '# TYPE tidewire_messages_published_total counter',
      'tidewire_messages_published_total 1',
      'tidewire_messages_delivered_total 5',
      'tidewire_closes_total{reason="client-close"} 1',
      'tidewire_refusals_total{status="404"} 1',
    ])
      assert.ok(text.split('\n').includes(line), line);
    assert.doesNotMatch(text, /secret/);
  });

  it('on SIGTERM is not ready but serves, then tells clients to reconnect, and exits', async () => {
    const { url, stop, line, lines, publish } = await startGateway('--drain-delay=2s');
    const client = await websocket(url, '/topics/t');
    const stopped = stop();
    await line(/draining/);
    assert.match((await request(url, '/readyz')).json.detail, /shutting down/);
    assert.deepEqual(
      [(await request(url, '/healthz')).status, (await publish('t', 'last')).status],
      [200, 200],
    );
    assert.deepEqual(
      [await stopped, (await client.closed).code, (await dataOf(client, 2))[1]],
      [0, 1012, 'last'],
    );
    const messages = lines
      .map((text) => JSON.parse(text))
      .filter(({ level }) => level === 'info')
      .map(({ msg }) => msg);
    assert.deepEqual(
      messages
        .slice(-4)
        .filter((text) => !text.startsWith('broker'))
        .slice(-3),
      ['listening', 'draining', 'stopped'],
    );
  });

  it('exits by the deadline although an upload hangs', async () => {
    const { port, stop, url } = await startGateway('--drain-timeout=300ms');
    await rawSocket(port, 'POST /topics/t HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nx');
    await request(url, '/healthz');
    assert.equal(await stop(), 0);
  });

  it('while Redis is down refuses publishes, is not ready, and keeps its subscribers', async function () {
    const redis = await startRedis(this, { appendOnly: true, password: 'hunter2' });
    const { url, publish, line, lines } = await startGateway({ TIDEWIRE_REDIS: redis.url });
    const client = await websocket(url, '/topics/t');
    await client.messages.next();
    await redis.stop();
    await line(/broker unavailable/);
    const refused = await publish('t', 'lost');
    assert.deepEqual(
      [refused.status, refused.headers['retry-after'], (await request(url, '/readyz')).status],
      [503, '1', 503],
    );
    assert.match((await request(url, '/metrics')).text, /broker_state\{state="unavailable"\} 1/);
    await redis.start();
    await until(async () => (await request(url, '/readyz')).status === 200);
    await publish('t', 'back');
    assert.deepEqual(await dataOf(client, 1), ['back']);
    assert.doesNotMatch(lines.join() + refused.text, /hunter2/);
  });

  it('logs no error for a refusal whose client has left, or for each request of an outage', async function () {
    const redis = await startRedis(this);
    const { url, port, publish, line, lines, stop } = await startGateway(
      ...['--redis', redis.url, '--publish-rate=9/s', '--subscribe-rate=9/s', '--log-level=debug'],
    );
    await publish('t', 'x');
    redis.freeze();
    const leaver = await rawSocket(port, 'GET /topics/t?envelope=no HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await request(url, '/healthz');
    leaver.resetAndDestroy();
    await line(/request aborted/);
    redis.thaw();
    assert.equal(JSON.parse(await line(/envelope takes/)).level, 'debug');
    await redis.stop();
    await line(/broker unavailable/);
    assert.equal((await publish('t', 'x')).status, 503);
    await stop();
    assert.deepEqual(
      lines.filter((text) => /"level":"error".*"msg":"Redis is unavailable/.test(text)),
      [],
    );
  });

  it('is one gateway on several workers, and replaces one that dies', async function () {
    this.timeout(60_000);
    const redis = await startRedis(this);
    const flags = [
      '--workers=2',
      '--redis',
      redis.url,
      '--max-connections=24',
      '--publish-rate=3/h',
      '--log-level=debug',
    ];
    const { url, port, publish, stop, line, lines } = await startGateway(...flags);
    const clients = [];
    for (const path of range(24, () => '/topics/t')) clients.push(await websocket(url, path));
    for (const client of clients) await client.messages.next();
    await assert.rejects(websocket(url, '/topics/t'), { status: 503 });
    const statuses = [];
    for (const body of 'abcd') statuses.push((await publish('t', body)).status);
    assert.deepEqual(statuses, [200, 200, 200, 429]);
    for (const client of clients) assert.deepEqual(await dataOf(client, 3), ['a', 'b', 'c']);
    const { now, totals } = await stats(url);
    assert.deepEqual([now.processes, now.connections.websocket, totals.published], [2, 24, 3]);
    assert.match((await runCommand(['serve', '--port', port, ...flags])).err, /the port is in use/);

    const pids = new Set(
      lines
        .map((text) => JSON.parse(text))
        .filter(({ status }) => status === 101)
        .map(({ pid }) => pid),
    );
    assert.equal(pids.size, 2);
    process.kill([...pids][0], 'SIGKILL');
    await line(/worker started/);
    const after = await stats(url);
    assert.deepEqual([after.now.processes, after.totals.published], [2, 3]);
    const fresh = await websocket(url, '/topics/t');
    assert.deepEqual([await stop(), (await fresh.closed).code], [0, 1012]);
  });

  it('replaces a worker that is stuck, and no other', async function () {
    const redis = await startRedis(this);
    const { url, line, lines } = await startGateway(
      '--workers=2',
      '--redis',
      redis.url,
      '--worker-timeout=2s',
    );
    const { pid } = JSON.parse(await line(/broker ready/));
    process.kill(pid, 'SIGSTOP');
    await line(/worker started/);
    assert.deepEqual(
      lines.filter((text) => text.includes('did not respond')).map((text) => JSON.parse(text).worker),
      [pid],
    );
    assert.equal((await stats(url)).now.processes, 2);
  });
});
