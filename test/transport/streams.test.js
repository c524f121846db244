import assert from 'node:assert/strict';
import { once } from 'node:events';

import polyfill from 'event-source-polyfill';
import { EventSource } from 'eventsource';

import { afterTest } from '../support/cleanup.js';
import { sse } from '../support/clients.js';
import { differs, itUnless } from '../support/differences.js';
import { open, rawSocket, request } from '../support/http.js';
import { Inbox } from '../support/inbox.js';
import { makeHub, recorder, serve } from '../support/server.js';

/** The whole body of a stream whose `open` runs `script` and closes. */
async function transcript(route, script, options) {
  const { app, url } = await serve();
  app[route]('/', { ...options, open: (conn) => conn.close(void script(conn)) });
  const { text, headers } = await request(url, '/');
  return { text: differs('streamStart') ? text.replace(/^(:\n\n| )/, '') : text, headers };
}

describe('SSE', () => {
  it('writes id, event, retry and comments, with headers that stop buffering', async () => {
    const script = (conn) => {
      conn.send('a', { id: '7', event: 'tick' });
      conn.send('a', { id: '8' });
      conn.send('a');
      conn.send(Buffer.from('hi'));
      conn.comment('note');
    };
    const { text, headers } = await transcript('sse', script, { retry: 250 });
    assert.equal(
      text,
      'retry: 250\n\nid: 7\nevent: tick\ndata: a\n\nid: 8\ndata: a\n\ndata: a\n\nevent: binary\ndata: aGk=\n\n: note\n\n',
    );
    assert.deepEqual(
      [headers['content-type'], headers['cache-control'], headers['x-accel-buffering']],
      ['text/event-stream; charset=utf-8', 'no-cache, no-transform', 'no'],
    );
  });

  it('lets no text break out of its field', async () => {
    const { text } = await transcript('sse', (conn) => {
      conn.send('a\r\n\r\nevent: x\rid: $&');
      conn.comment('b\n\ndata: y');
      for (const fields of [{ id: '1\ndata: z' }, { event: 'a\rb' }, { id: 'a\0' }, { id: {} }]) {
        assert.throws(() => conn.send('x', fields), { code: 'ERR_INVALID_ARGUMENT' });
      }
      assert.throws(() => conn.retry('1\ndata: z'), { code: 'ERR_INVALID_OPTION' });
    });
    assert.equal(text, 'data: a\ndata: \ndata: event: x\ndata: id: $&\n\n: b\n: \n: data: y\n\n');
  });

  it('takes the last event id from the query of a polyfill, unless there is a header', async () => {
    const { app, url } = await serve();
    app.sse('/', { open: (conn) => conn.send(String(conn.lastEventId)) });
    for (const [query, expected, headers] of [
      ['lastEventId=%C3%A9', 'é'],
      ['evs_last_event_id=b', 'b'],
      ['Last-Event-ID=old&lastEventID=new', 'new'],
      ['lastEventId=', 'undefined'],
      ['lastEventId=a', 'header', { 'last-event-id': 'header' }],
    ]) {
      assert.equal(await (await sse(url, `/?${query}`, { headers })).messages.next(), expected);
    }
  });

  it('resumes event-source-polyfill where it stopped', async () => {
    const { app, url } = await serve();
    const hub = makeHub({ history: true });
    const { handlers, opened } = recorder();
    app.sse('/', { retry: 1, open: (conn) => handlers.open(conn, hub.subscribe('t', conn)) });
    const source = new polyfill.EventSourcePolyfill(url);
    afterTest(() => source.close());
    const heard = new Inbox();
    source.onmessage = ({ data }) => heard.push(data);
    const first = await opened.next();
    hub.publish('t', 'one');
    first.close();
    hub.publish('t', 'missed');
    assert.deepEqual(await heard.take(2), ['one', 'missed']);
  });

  it('has an EventSource with a bad cursor wait for a day', async () => {
    const { app, url, errors } = await serve();
    app.sse('/', { open: (conn) => makeHub().subscribe('t', conn, { after: 'junk' }) });
    assert.match((await request(url, '/')).text, /^retry: 86400000\nevent: close\n/m);
    await errors.next();
  });

  it('gets Last-Event-ID from an EventSource that reconnects', async () => {
    const { app, url } = await serve();
    const { handlers, opened } = recorder();
    app.sse('/', { ...handlers, retry: 1 });
    const source = new EventSource(url);
    afterTest(() => source.close());
    const first = await opened.next();
    first.send('hello', { id: 'one' });
    assert.equal((await once(source, 'message'))[0].data, 'hello');
    first.close();
    assert.deepEqual([first.lastEventId, (await opened.next()).lastEventId], [undefined, 'one']);
  });

  it('reads Last-Event-ID as UTF-8', async () => {
    const { app, port } = await serve();
    const { handlers, opened } = recorder();
    app.sse('/', handlers);
    await rawSocket(port, 'GET / HTTP/1.1\r\nHost: a\r\nLast-Event-ID: 1\xc3\xa92\r\n\r\n');
    assert.equal((await opened.next()).lastEventId, '1é2');
  });

  it('sends its head before any event', async () => {
    const { app, url } = await serve();
    app.sse('/', {});
    assert.equal((await sse(url, '/')).response.statusCode, 200);
  });
});

describe('NDJSON', () => {
  it('makes every message one line of JSON', async () => {
    const messages = ['{\r\n "a": 1\n}', '[1]', 'two\nlines', '12', '{"broken"\n', Buffer.from('hi')];
    const { text, headers } = await transcript('ndjson', (conn) =>
      messages.forEach((data) => conn.send(data)),
    );
    assert.deepEqual(
      text
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line)),
      [{ a: 1 }, [1], 'two\nlines', '12', '{"broken"\n', { data: 'aGk=', encoding: 'base64' }],
    );
    assert.match(headers['content-type'], /^application\/x-ndjson/);
  });
});

for (const [route, keepAlive] of Object.entries({ sse: ':\n\n', ndjson: ' ' })) {
  describe(`${route} route`, () => {
    it('sends keep-alives', async () => {
      const { app, url, port } = await serve({ limits: { heartbeatInterval: 10 } });
      app[route]('/', {});
      let body = '';
      for await (const chunk of await open(url, '/'))
        if ((body += chunk).length >= 3 * keepAlive.length) break;
      assert.equal(body.replaceAll(keepAlive, ''), '');
      if (differs('versions')) return;
      const socket = await rawSocket(port, 'GET / HTTP/1.0\r\n\r\n');
      assert.match(await socket.until(`\r\n\r\n${keepAlive.repeat(3)}`), /^HTTP\/1.1 200/);
    });

    it('answers HEAD without opening a connection', async () => {
      const { app, url } = await serve();
      const { handlers, opened, closed } = recorder();
      app[route]('/', handlers);
      const { status, headers } = await request(url, '/', { method: 'HEAD' });
      assert.deepEqual(
        [status, headers['x-accel-buffering'], opened.items, closed.items],
        [200, 'no', [], []],
      );
    });

    itUnless('pipelining')('closes a stream that waits behind another on the same socket', async () => {
      const { app, port } = await serve();
      const { handlers, opened, closed } = recorder();
      app[route]('/', handlers);
      const socket = await rawSocket(port, 'GET / HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(15));
      await opened.take(15);
      socket.destroy();
      await closed.take(15);
      assert.equal(app.connections.size, 0);
    });
  });
}
