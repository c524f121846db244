import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';

import { compress } from 'tidewire/middleware';

import { assertRefuses } from '../support/middleware.js';

const HOOKS = `export function resolve(name, context, next) {
  if (['lru-cache', 'ipaddr.js', 'jose'].includes(name)) throw new Error(name + ' was imported');
  return next(name, context);
}`;

describe('tidewire/middleware', () => {
  it('loads a library only for the middleware that needs it', () => {
    const script = `
      import { createRequire, register } from 'node:module';
      register('data:text/javascript,' + ${JSON.stringify(encodeURIComponent(HOOKS))});
      const loaded = () => Object.keys(createRequire(import.meta.url).cache).some((path) => path.includes('node_modules/lru-cache'));
      const { compress, session } = await import('tidewire/middleware');
      console.log([compress, session].map((make) => make() && loaded()).join());`;
    const output = execFileSync(process.execPath, ['--input-type=module', '-e', script], {
      encoding: 'utf8',
    });
    assert.equal(output, 'false,true\n');
  });

  it('refuses options of the wrong type for compress', () =>
    assertRefuses(compress, [
      [{ filter: /text/ }, /filter must be a function/],
      [{ encodings: 5 }, /encodings/],
    ]));
});
