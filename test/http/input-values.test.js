import assert from 'node:assert/strict';

import { readHeader, readParam, readQuery } from 'tidewire/http';

import { request } from '../support/http.js';
import { serve } from '../support/server.js';

describe('typed values', () => {
  async function start() {
    const { app, url, errors } = await serve();
    let read;
    app.get('/', (ctx) => void read(ctx));
    const ask = async (query, ...args) => {
      let value;
      read = (ctx) => (value = readQuery(ctx, 'v', ...args));
      const answer = await request(url, `/?${query}`);
      return answer.status === 204 ? value : answer.json;
    };
    return { ask, errors };
  }

  it('converts a value of the query, or gives its default', async () => {
    const { ask } = await start();
    const noon = new Date('2030-01-31T12:00:00Z');
    for (const [expected, ...args] of [
      [' a', 'v=+a', 'string'],
      ['', 'v=', 'string', { default: 'x' }],
      [-2, 'v=1&v=-2', 'integer'],
      [5, 'v=+5', 'integer', { min: 5, max: 5 }],
      [7, 'v=', 'integer', { default: 7 }],
      [undefined, '', 'integer', { default: undefined }],
      [150, 'v=1.5E2', 'number'],
      [2n ** 63n, 'v=9223372036854775808', 'bigint'],
      [true, 'a=1&v', 'boolean'],
      [true, 'v=ON', 'boolean'],
      [false, 'v=False', 'boolean'],
      [null, 'v=', 'boolean', { default: null }],
      [new Date('2028-02-29T00:00:00Z'), 'v=2028-02-29', 'date'],
      [noon, 'v=2030-01-31T13:00+01:00', 'date'],
      [noon, 'v=2030-01-31t06:30:00.000-0530', 'date'],
      [noon, `v=${encodeURIComponent(noon.toUTCString())}`, 'date'],
      ['desc', 'v=desc', ['asc', 'desc']],
      [[1, 2, 3, 4], 'v=1,2&v=3&v[]=4', 'integer[]'],
    ])
      assert.deepEqual(await ask(...args), expected, args[0]);
  });

  it('answers 400 with the field and the cause', async () => {
    const { ask } = await start();
    for (const [fault, ...args] of [
      [/required/, '', 'string'],
      ...['1.5', '0x10', '12px', '9007199254740993'].map((text) => [/whole number/, `v=${text}`, 'integer']),
      ...['1,5', 'NaN', '1e999'].map((text) => [/a number/, `v=${text}`, 'number']),
      ...['2030-02-30', '2030-13-01', '01/02/2030', '2030-01-31T12:00', 'Invalid+Date'].map((text) => [
        /a date/,
        `v=${text}`,
        'date',
      ]),
      [/true or false, not "maybe"/, 'v=maybe', 'boolean', { default: true }],
      [/at least 1, not 0/, 'v=0', 'integer', { min: 1 }],
      [/at most 9, not 10/, 'v=1,10', 'bigint[]', { max: 9n }],
      [/one of asc, desc/, 'v=up', ['asc', 'desc']],
    ]) {
      const { status, detail, errors } = await ask(...args);
      assert.equal(status, 400, args[0]);
      assert.match(detail, /"query.v"/);
      assert.match(errors['query.v'][0], fault);
    }
  });

  it('refuses a wrong type or option by name', async () => {
    const { ask, errors } = await start();
    for (const [message, ...args] of [
      [/"int"/, 'int'],
      [/no option "min"/, 'string', { min: 1 }],
      [/max must/, 'number', { max: '1' }],
    ]) {
      assert.equal((await ask('v=1', ...args)).status, 500);
      assert.match((await errors.next()).message, message);
    }
  });

  it('reads the path and headers', async () => {
    const { app, url } = await serve();
    app.get('/{id}', (ctx) => [readParam(ctx, 'id', 'integer'), readHeader(ctx, 'X-Tags', 'string[]')]);
    assert.deepEqual((await request(url, '/7', { headers: { 'x-tags': ['a, b', 'c'] } })).json, [
      7,
      ['a', 'b', 'c'],
    ]);
    assert.deepEqual((await request(url, '/x')).json.errors, {
      'params.id': ['Must be a whole number, not "x"'],
    });
    assert.deepEqual(Object.keys((await request(url, '/7')).json.errors), ['headers.x-tags']);
  });
});
