import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import fc from 'fast-check';
import { createServer } from 'tidewire';
import { readBody, readParts, staticFiles } from 'tidewire/http';

import { afterTest } from '../support/cleanup.js';
import { tempFolder } from '../support/system.js';

const holds = (...args) => fc.assert(fc.asyncProperty(...args));
const textOf = (...bits) =>
  fc.array(fc.constantFrom(...bits), { maxLength: 12 }).map((some) => some.join(''));
const sizes = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });
const edits = fc.array(fc.tuple(fc.nat(), fc.nat(3), textOf(...'\r\n-B";=\\<>&%[]/\0\xff')), {
  minLength: 1,
  maxLength: 3,
});

function edited(text, changes) {
  for (const [place, removed, added] of changes) {
    const at = place % (text.length + 1);
    text = text.slice(0, at) + added + text.slice(at + removed);
  }
  return Buffer.from(text, 'latin1');
}

/** Uses `inject`, because a socket would join the chunks. */
function start(handler) {
  const app = createServer();
  afterTest(() => app.close());
  app.post('/', handler);
  return async (type, bytes, lengths = [bytes.length]) => {
    async function* body() {
      for (let at = 0, i = 0; at < bytes.length; i++)
        yield bytes.subarray(at, (at += lengths[i % lengths.length]));
    }
    const answer = await app.inject('/', { body: body(), headers: { 'content-type': type } });
    assert.ok([200, 400, 415].includes(answer.status), `status ${answer.status}`);
    return await answer.json();
  };
}

describe('generated input', () => {
  const whole = async (ctx) => ({ value: await readBody(ctx) });
  async function parts(ctx) {
    const found = [];
    for await (const part of readParts(ctx))
      found.push([part.name, part.unsafeFilename ?? null, part.value ?? String(await part.bytes())]);
    return found;
  }

  it('gives back any multipart form, in any chunks', async () => {
    const post = start(parts);
    const name = textOf(...'a é履;="\\[\'*', '\r\n', '; filename=').map((text) => `n${text}`);
    const entry = fc.oneof(
      fc.tuple(name, fc.constant(null), textOf('\r\n', '--', 'é', ' ')),
      fc.tuple(
        name,
        name.map((text) => text.slice(1) || 'f'),
        textOf('\r', '\n', '--', '\0', '\r\n------formdata'),
      ),
    );
    await holds(fc.array(entry, { minLength: 1, maxLength: 4 }), sizes, async (entries, lengths) => {
      const form = new FormData();
      for (const [key, filename, content] of entries)
        form.append(key, filename === null ? content : new File([content], filename));
      const encoded = new Response(form);
      const bytes = Buffer.from(await encoded.arrayBuffer());
      assert.deepEqual(await post(encoded.headers.get('content-type'), bytes, lengths), entries);
    });
  });

  it('judges a damaged multipart form the same in any chunks', async () => {
    const post = start(parts);
    const type = 'multipart/form-data; boundary=B';
    const head = 'Content-Disposition: form-data; name="a"';
    const inner = `--C\r\n${head}; filename="f"\r\n\r\n2\r\n--C--`;
    const clean = `--B\r\n${head}\r\n\r\n1\r\n--B\r\n${head}\r\nContent-Type: multipart/mixed; boundary=C\r\n\r\n${inner}\r\n--B--\r\n`;
    await holds(edits, sizes, async (changes, lengths) => {
      const bytes = edited(clean, changes);
      assert.deepEqual(await post(type, bytes, lengths), await post(type, bytes));
    });
  });

  it('keeps every value of a nested form, or names the clash', async () => {
    const post = start(whole);
    const leaves = (value) => (typeof value === 'string' ? [value] : Object.values(value).flatMap(leaves));
    const name = textOf('a', '[]', '[0]', '[1]', '[a]', '[', ']', '[constructor]', '[length]');
    await holds(fc.array(name, { maxLength: 6 }), async (names) => {
      const pairs = names.map((key, index) => [`a${key}`, String(index)]);
      const bytes = Buffer.from(String(new URLSearchParams(pairs)));
      const { value, detail } = await post('application/x-www-form-urlencoded', bytes);
      if (value) assert.deepEqual(leaves(value).sort(), Object.keys(names));
      else assert.match(detail, /clashes/);
    });
  });

  it('gives back any XML text, in every encoding', async () => {
    const post = start(whole);
    const text = textOf(...'a <>&"\'é履😀\r\n\t', ']]>', '&amp;');
    await holds(text, text, fc.constantFrom('utf8', 'utf16le'), async (a, b, encoding) => {
      const escape = (raw) => raw.replace(/[<>&"\r\n\t]/g, (character) => `&#${character.charCodeAt(0)};`);
      const xml = `<r a="${escape(a)}">\n<b>${escape(b)}</b><!-- c --><b/></r>`;
      assert.deepEqual(await post('text/xml', Buffer.from(xml, encoding)), {
        value: { '@a': a, b: [b, ''] },
      });
    });
  });

  it('answers a damaged form or XML body with a value or a cause', async () => {
    const post = start(whole);
    const samples = fc.constantFrom(
      ['application/x-www-form-urlencoded', '_charset_=utf-8&a[b][]=%C3%A9&a[c]=1+2'],
      [
        'text/xml',
        '<?xml version="1.0" encoding="utf-8"?><!DOCTYPE r []><r a="1"><b>&lt;<![CDATA[x]]></b></r>',
      ],
    );
    await holds(samples, edits, async ([type, clean], changes) => {
      const { value, detail } = await post(type, edited(clean, changes));
      if (value === undefined) assert.match(detail, /XML|not valid|charset|clashes/);
    });
  });

  it('sends exactly the bytes that ranges name, or else the whole file', async () => {
    const [app, root, content] = [createServer(), tempFolder(), '0123456789'];
    afterTest(() => app.close());
    writeFileSync(join(root, 'a'), content);
    app.fallback(staticFiles({ root }));
    const end = fc.oneof(fc.constant(''), fc.nat(12), fc.constant(10n ** 30n));
    await holds(fc.array(fc.tuple(end, end), { maxLength: 3 }), async (specs) => {
      const range = `bytes=,${specs.map((spec) => spec.join('-')).join(' , ')}`;
      const answer = await app.inject('/a', { headers: { range } });
      const covers = (at, [first, last]) =>
        first === '' ? at >= 10 - Number(last) : at >= first && (last === '' || at <= last);
      const valid = ([first, last]) => (first === '' ? last !== '' : last === '' || last >= first);
      const wanted = [...content].filter((_, at) => specs.some((spec) => covers(at, spec))).join('');
      const got = [answer.status, answer.headers.get('content-range')];
      const body = await answer.text();
      if (specs.length === 0 || !specs.every(valid)) assert.deepEqual([...got, body], [200, null, content]);
      else if (!content.includes(wanted)) {
        const parts = [...body.matchAll(/bytes (\d)-(\d)\/10\r\n\r\n(\d+)\r\n--/g)];
        for (const [, first, last, bytes] of parts)
          assert.equal(bytes, content.slice(first, Number(last) + 1));
        assert.deepEqual(
          [
            ...got,
            parts
              .map((part) => part[3])
              .sort()
              .join(''),
          ],
          [206, null, wanted],
        );
      } else if (wanted === '') assert.deepEqual(got, [416, 'bytes */10']);
      else assert.deepEqual([...got, body], [206, `bytes ${wanted[0]}-${wanted.at(-1)}/10`, wanted]);
    });
  });
});
