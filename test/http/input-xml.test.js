import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

import { readBody } from 'tidewire/http';

import { request } from '../support/http.js';
import { serve } from '../support/server.js';

describe('a large XML body', () => {
  it('keeps the line ends, entities and surrogate pairs that lie across its slices', async () => {
    const { app, url } = await serve();
    app.post('/', (ctx) => readBody(ctx));
    // Nine units, so that the slices end at each place in turn.
    const body = `<r>${'\r\n😀&amp;'.repeat(2 ** 18 + 1)}</r>`;
    const { text } = await request(url, '/', {
      method: 'POST',
      body,
      headers: { 'content-type': 'text/xml' },
    });
    assert.ok(text === '\n😀&'.repeat(2 ** 18 + 1));
  });

  it('is parsed in a small heap, whatever it is made of', async function () {
    this.timeout(60_000);
    const script = `
      import { createServer } from 'tidewire';
      import { readBody } from 'tidewire/http';
      const app = createServer().post('/', async (ctx) => void (await readBody(ctx)));
      const ends = '\\r'.repeat(1000);
      for (const body of [
        '<r>' + ends.repeat(4000) + '</r>',
        '<r>' + ('<a>' + ends + '</a>').repeat(4000) + '</r>',
        '<r>' + ('<a b="' + ends + '"/>').repeat(4000) + '</r>',
        '<!DOCTYPE r [' + '<!'.repeat(2e6) + ']><r/>',
      ])
        console.log((await app.inject('/', { body, headers: { 'content-type': 'text/xml' } })).status);`;
    const args = ['--max-old-space-size=80', '--input-type=module', '-e', script];
    const { stdout } = await promisify(execFile)(process.execPath, args);
    assert.equal(stdout, '204\n'.repeat(4));
  });
});
