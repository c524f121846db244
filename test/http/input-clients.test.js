import assert from 'node:assert/strict';
import { execFile, spawnSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';

import { readParts } from 'tidewire/http';

import { openPage } from '../support/browser.js';
import { serve } from '../support/server.js';
import { missing, need, tempFolder } from '../support/system.js';

const run = promisify(execFile);
const NAMES = ['plain', 'zoë 履歴', 'say "hi"; x=1', 'a\\b', 'a\\\\b', 'end\\', '100%25'];
const CONTENT = '\r\n--\r\né\r';
/** A field and a file for each name. */
const EXPECTED = NAMES.flatMap((name) => [
  [name, 'é'],
  [name, name, CONTENT],
]);

async function start() {
  const server = await serve();
  server.app.get('/', () => 'page');
  server.app.post('/', async (ctx) => {
    const parts = [];
    for await (const part of readParts(ctx))
      parts.push(
        part.kind === 'field'
          ? [part.name, part.value]
          : [part.name, part.unsafeFilename, String(await part.bytes())],
      );
    return parts;
  });
  return server;
}

/** Runs in Node and in a page. */
async function postForm([url, names, content]) {
  const body = new FormData();
  for (const name of names) {
    body.append(name, 'é');
    body.append(name, new File([content], name));
  }
  body.append('left empty', new File([], ''));
  return await (await fetch(url, { method: 'POST', body })).json();
}

describe('an upload', () => {
  it("is read as Node's FormData sends it", async () => {
    const { url } = await start();
    assert.deepEqual(await postForm([url, NAMES, CONTENT]), EXPECTED);
  });

  it('is read as Chromium sends it', async function () {
    this.timeout(60_000);
    const { url } = await start();
    const page = await openPage(this);
    await page.goto(url);
    assert.deepEqual(await page.evaluate(postForm, [url, NAMES, CONTENT]), EXPECTED);
  });

  it('is read as curl sends it, also with several files in one field', async function () {
    const [curl, cwd, { url }] = [need(this, 'curl'), tempFolder(), await start()];
    for (const name of ['one', 'two']) writeFileSync(join(cwd, name), CONTENT);
    // On curl's command line a name ends at its first equals sign.
    const names = NAMES.filter((name) => !name.includes('='));
    const fields = names.flatMap((name) => [
      `${name}=é`,
      `${name}=@one;filename="${name.replaceAll('\\', '\\\\')}"`,
    ]);
    const args = ['both=@one,two', ...fields].flatMap((field) => ['-F', field]);
    const { stdout } = await run(curl, ['-sS', '--noproxy', '*', ...args, url], { cwd });
    assert.deepEqual(JSON.parse(stdout), [
      ['both', 'one', CONTENT],
      ['both', 'two', CONTENT],
      ...EXPECTED.filter(([name]) => names.includes(name)),
    ]);
  });

  it("is read as Python's requests sends it", async function () {
    this.timeout(30_000);
    if (spawnSync('python3', ['-c', 'import requests']).status !== 0) missing(this, 'python3-requests');
    const { url } = await start();
    const script = `
import json, sys, requests
url, names, content = json.loads(sys.argv[1])
session = requests.Session()
session.trust_env = False
files = [part for name in names for part in [(name, (None, '\\xe9')), (name, (name, content))]]
print(json.dumps(session.post(url, files=files).json()))`;
    const { stdout } = await run('python3', ['-c', script, JSON.stringify([url, NAMES, CONTENT])]);
    assert.deepEqual(JSON.parse(stdout), EXPECTED);
  });
});
