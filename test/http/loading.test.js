import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';

const HOOKS = `
import { writeSync } from 'node:fs';
export const resolve = async (specifier, context, next) => {
  const found = await next(specifier, context);
  writeSync(1, found.url + '\\n');
  return found;
};`;

/** The URLs of all that a new process imports for an entry point. */
async function importsOf(entry) {
  const script = `
    import { register } from 'node:module';
    register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(HOOKS)}`)});
    await import('${entry}');`;
  const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '-e', script]);
  return stdout;
}

describe('an import', () => {
  it('of the core loads no input, answer, adapter or middleware code', async () => {
    const loaded = await importsOf('tidewire');
    assert.match(loaded, /dist\/server\/context\.js/);
    assert.doesNotMatch(loaded, /dist\/(http|middleware|server\/inject)\//);
    assert.doesNotMatch(loaded, /node_modules\/(saxes|mime-types|negotiator|content-disposition|cookie)\//);
  });

  it('of tidewire/http leaves the XML parser and the table of media types for their first use', async () => {
    const loaded = await importsOf('tidewire/http');
    assert.match(loaded, /node_modules\/negotiator\//);
    assert.doesNotMatch(loaded, /node_modules\/(saxes|mime-types)\//);
  });
});
