import assert from 'node:assert/strict';

import { ndjson, sse, websocket } from '../support/clients.js';
import { startGateway } from '../support/gateway.js';
import { request } from '../support/http.js';
import { range } from '../support/inbox.js';

const take = async (client, count) => (await client.messages.take(count)).map((json) => JSON.parse(json));

describe('gateway', () => {
  for (const connect of [websocket, sse, ndjson]) {
    it(`hands out a cursor, follows several topics, and resumes: ${connect.name}`, async () => {
      const { url, publish } = await startGateway('--history', '2');
      const first = await connect(url, '/topics/a,b');
      const [hello] = await take(first, 1);
      await publish('b', 'one');
      const [one] = await take(first, 1);
      assert.deepEqual([hello.gap, one], [false, { id: one.id, topic: 'b', data: 'one' }]);
      first.drop();

      for (const [topic, body] of [
        ['a', 'two'],
        ['c', 'not this'],
        ['b', 'three'],
      ])
        await publish(topic, body);
      const second = await connect(url, `/topics/b,a?after=${one.id}`);
      await publish('b', 'four');
      assert.deepEqual(
        (await take(second, 4)).map(({ gap, data }) => data ?? gap),
        [false, 'two', 'three', 'four'],
      );
      const stale = await connect(url, `/topics/a,b?after=${hello.cursor}`);
      assert.deepEqual(
        (await take(stale, 4)).map(({ gap, data }) => data ?? gap),
        [true, 'two', 'three', 'four'],
      );
      await assert.rejects(connect(url, '/topics/a?after=junk'), { status: 400, message: /is not a cursor/ });
    });
  }

  it('long-polls from a cursor', async () => {
    const { url, publish, poll } = await startGateway();
    const { cursor, ...empty } = await poll('news');
    assert.deepEqual(empty, { messages: [], gap: false });
    const waiting = request(url, `/topics/news?after=${cursor}`, { headers: { accept: '*/*' } });
    const { id } = (await publish('news', 'hello')).json;
    const { json, headers } = await waiting;
    assert.deepEqual(
      [json, headers['cache-control']],
      [{ messages: [{ id, topic: 'news', data: 'hello' }], cursor: id, gap: false }, 'no-store'],
    );
    assert.deepEqual((await request(url, `/topics/news?after=${id}&wait=0.01`)).json.messages, []);
  });

  it('prefers Last-Event-ID to the query, and can send bare payloads', async () => {
    const { url, publish } = await startGateway();
    const ids = [];
    for (const body of ['a', 'b', 'c']) ids.push((await publish('t', body)).json.id);
    const headers = {
      'last-event-id': ids[1],
      accept: 'Text/Event-Stream; charset=utf-8, application/json;q=0.5',
    };
    assert.equal(
      await (await sse(url, `/topics/t?envelope=false&after=${ids[0]}`, { headers })).messages.next(),
      'c',
    );
    assert.equal(
      (await (await sse(url, '/topics/t', { headers: { 'last-event-id': '42' } })).events.next()).event,
      'gap',
    );
    assert.deepEqual(
      await (await websocket(url, `/topics/t?envelope=false&after=${ids[0]}`)).messages.take(2),
      ['b', 'c'],
    );
  });

  it("resumes by a polyfill's query parameter, which outranks after but not the header", async () => {
    const { url, publish } = await startGateway();
    const ids = [];
    for (const body of 'abcd') ids.push((await publish('t', body)).json.id);
    for (const name of ['lastEventId', 'evs_last_event_id', 'Last-Event-ID']) {
      const path = `/topics/t?envelope=false&after=${ids[0]}&${name}=${ids[1]}`;
      assert.equal(await (await sse(url, path)).messages.next(), 'c', name);
      const headers = { 'last-event-id': ids[2] };
      assert.equal(await (await sse(url, path, { headers })).messages.next(), 'd', name);
    }
  });

  it('names the topics that have a gap, on every transport', async () => {
    const { url, publish, poll } = await startGateway('--history=1');
    const { cursor } = await poll('a,b,c');
    for (const topic of 'abb') await publish(topic, 'x');
    const notices = [await poll('a,b,c', `after=${cursor}`)];
    for (const connect of [websocket, sse, ndjson])
      notices.push(...(await take(await connect(url, `/topics/a,b,c?after=${cursor}`), 1)));
    for (const { gap, topics } of notices) assert.deepEqual([gap, topics], [true, ['b']]);
  });

  it('decodes text in any declared spelling, and keeps binary intact', async () => {
    const { publish, poll } = await startGateway();
    const roundTrip = async (body, type) => {
      const { cursor } = await poll('t');
      await publish('t', body, type ? { 'content-type': type } : {});
      const [{ data, encoding }] = (await poll('t', `after=${cursor}`)).messages;
      return encoding ? Buffer.from(data, encoding) : data;
    };
    const text = 'é€\r\na=1&b';
    const form = 'application/x-www-form-urlencoded';
    for (const [body, type] of [
      [text],
      [text, form],
      [`\uFEFF${text}`, form],
      [text, 'application/cloudevents+json'],
      [Buffer.from(`\uFEFF${text}`, 'utf16le'), 'TEXT/Plain'],
      [Buffer.from(text.replace('€', '\xa4'), 'latin1'), 'text/plain; charset=ISO-8859-15'],
    ]) {
      assert.equal(await roundTrip(body, type), text);
    }
    assert.equal(await roundTrip(Buffer.from('93fa967b', 'hex'), 'text/plain;charset=Shift_JIS'), '日本');
    const json = '{"a":"é€"}';
    const xml = '<?xml version="1.0" encoding="ISO-8859-1"?><a>é</a>';
    for (const [body, type, expected] of [
      [Buffer.from(json, 'utf16le'), 'application/json', json],
      [Buffer.from(json, 'utf16le').swap16(), 'application/json; charset=utf-8', json],
      [Buffer.from(xml, 'latin1'), 'application/xml', xml],
      ['<a>é!</a>', 'text/xml; charset=utf-16', '<a>é!</a>'],
      ['a=%C3%A9', `${form}; charset=utf-16`, 'a=%C3%A9'],
    ]) {
      assert.equal(await roundTrip(body, type), expected);
    }
    assert.equal(await roundTrip(''), '');
    const bytes = Buffer.from(range(256));
    for (const [body, type] of [
      [bytes],
      [bytes, form],
      [bytes, 'image/png; charset=binary'],
      [bytes, 'application/msgpack; charset=utf-8'],
      [bytes, 'multipart/form-data; boundary=b; charset=utf-8'],
      [Buffer.from('\uFEFFtext'), 'application/octet-stream'],
      [Buffer.from('fffe4100', 'hex'), form],
    ]) {
      assert.deepEqual(await roundTrip(body, type), body);
    }
  });

  it('takes a * for part of a name, and warns of that once', async () => {
    const { publish, poll, stop, lines } = await startGateway();
    const { cursor } = await poll('news.*');
    for (const topic of ['news.uk', 'news.*']) await publish(topic, topic);
    assert.deepEqual(
      (await poll('news.*', `after=${cursor}`)).messages.map(({ data }) => data),
      ['news.*'],
    );
    await poll('sport.*');
    await stop();
    const warnings = lines.map((line) => JSON.parse(line)).filter(({ level }) => level === 'warn');
    assert.deepEqual(
      warnings.map(({ topic }) => topic),
      ['news.*'],
    );
  });

  it('keeps no more history in all topics than --history-size', async () => {
    const { publish, poll } = await startGateway('--history-size=25KiB');
    const { cursor } = await poll('a,b,c');
    for (const topic of 'abc') await publish(topic, 'x'.repeat(10_000));
    const { gap, messages } = await poll('a,b,c', `after=${cursor}`);
    assert.deepEqual([gap, messages.map(({ topic }) => topic)], [true, ['b', 'c']]);
  });

  it('refuses bad requests with the cause, and publishes nothing for them', async () => {
    const { url, publish, poll } = await startGateway();
    const { cursor } = await poll('t');
    for (const [answer, status, detail] of [
      [await publish('t,u', 'x'), 400, /one topic/],
      [await publish('t'.repeat(600), 'x'), 400, /limit is 512/],
      [await publish('t', Buffer.from([0xe9]), { 'content-type': 'text/plain' }), 400, /not valid utf-8/],
      [await publish('t', 'x', { 'content-encoding': 'compress' }), 415, /compress/],
      [
        await publish('t', Buffer.alloc(9_000_000), { connection: 'keep-alive' }),
        413,
        /9000000 bytes.*8388608/,
      ],
      [await publish('t', 'x', { origin: 'https://other.example' }), 403, /another origin/],
      [await request(url, '/topics/t?wait=soon'), 400, /wait takes from 0 to 300/],
      [await request(url, '/topics/t,'), 400, /cannot be empty/],
    ]) {
      assert.equal(answer.status, status);
      assert.match(answer.json.detail, detail);
    }
    assert.deepEqual((await poll('t', `after=${cursor}`)).messages, []);
  });
});
