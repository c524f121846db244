import assert from 'node:assert/strict';

import { cors } from 'tidewire';

import { sse } from '../support/clients.js';
import { differs } from '../support/differences.js';
import { recorder, serve } from '../support/server.js';

describe('Fetch, the CORS protocol', () => {
  it('HTTP responses: refuses a preflight status that is not an ok status', () => {
    assert.throws(() => cors({ optionsSuccessStatus: 300 }), /optionsSuccessStatus from 200 to 299/);
    assert.doesNotThrow(() => cors({ optionsSuccessStatus: 200 }));
  });

  it('HTTP new-header syntax: refuses * in a list with credentials, where it is no wildcard', () => {
    for (const name of ['methods', 'allowedHeaders', 'headers', 'exposedHeaders']) {
      for (const list of ['*', 'a, *', ['*', 'a']]) {
        const options = { origin: 'https://app.example', [name]: list };
        assert.throws(() => cors({ ...options, credentials: true }), new RegExp(`'\\*' in ${name} `));
        assert.doesNotThrow(() => cors(options));
      }
    }
  });
});

describe('HTML, server-sent events', () => {
  it('9.2.4 and 9.2.6: reads Last-Event-ID as UTF-8, and keeps spaces and empty lines of data', async () => {
    const { app, url } = await serve();
    const { handlers, opened } = recorder();
    app.sse('/', handlers);
    const id = differs('headers') ? '1é1' : 'é1';
    const client = await sse(url, '/', {
      headers: { 'last-event-id': Buffer.from(id).toString('latin1') },
    });
    const conn = await opened.next();
    assert.equal(conn.lastEventId, id);
    for (const data of ['', ' a', '\n', 'a\n\nid: 1', ':a', '\uFEFFa']) {
      conn.send(data);
      assert.equal(await client.messages.next(), data);
    }
  });
});
