import assert from 'node:assert/strict';
import { PassThrough, Readable } from 'node:stream';
import { buffer as collect } from 'node:stream/consumers';
import { inspect } from 'node:util';

import fc from 'fast-check';
import { BytesBuffer, fromMsgpack, StringBuffer, toMsgpack } from 'tidewire/types';

describe('growable buffers', () => {
  it('behave as a plain array of bytes does', () => {
    const count = fc.nat(150);
    const byte = fc.nat(3);
    const step = fc.oneof(
      fc
        .uint8Array({ maxLength: 150, size: 'max', max: 3 })
        .map((data) => (b, m) => assert.equal(b.write(data), -m.length + m.push(...data))),
      fc
        .string({ unit: 'binary' })
        .map((text) => (b, m) => assert.equal(b.write(text), -m.length + m.push(...Buffer.from(text)))),
      byte.map((value) => (b, m) => m.push(value) && b.writeByte(value)),
      count.map((n) => (b, m) => assert.deepEqual([...b.next(n)], m.splice(0, n))),
      count.map((n) => (b, m) => {
        const target = Buffer.alloc(n);
        assert.deepEqual([...target.subarray(0, b.read(target))], m.splice(0, n));
      }),
      byte.map(
        (end) => (b, m) =>
          assert.deepEqual([...(b.readBytes(end) ?? [])], m.splice(0, m.indexOf(end) + 1 || m.length)),
      ),
      count.map((n) => (b, m) => b.truncate((m.length = Math.min(n, m.length)))),
      count.map((n) => (b) => assert.ok(b.grow(n) ?? b.available >= n)),
      fc.constant((b, m) => assert.equal(b.readByte(), m.shift())),
      fc.constant((b) => b.readByte() === undefined || b.unreadByte()),
      fc.constant((b) => b.readRune() && b.unreadRune()),
      fc.constant((b) => b.compact()),
      fc.constant((b, m) => m.length < 2000 && m.push(...m) && b.write(b.bytes())),
      fc.constant((b, m) => b.write(b.next(5)) && m.push(...m.splice(0, 5))),
    );
    const property = fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
      const [buffer, model] = [new BytesBuffer(), []];
      for (const run of steps) {
        run(buffer, model);
        assert.deepEqual([...buffer.bytes()], model);
        assert.equal(buffer.length, model.length);
        assert.equal(buffer.size + buffer.available, buffer.capacity);
      }
    });
    fc.assert(property);
  });

  it('read back the runes that were written', () => {
    const property = fc.property(fc.string({ unit: 'binary' }), (text) => {
      const buffer = new StringBuffer();
      const runes = [...text].map((char) => ({
        codePoint: char.codePointAt(0),
        size: Buffer.byteLength(char),
      }));
      for (const { codePoint, size } of runes) assert.equal(buffer.writeRune(codePoint), size);
      assert.equal(buffer.toString(), text);
      for (const rune of [...runes, undefined]) assert.deepEqual(buffer.readRune(), rune);
    });
    fc.assert(property);
  });

  it('take one byte for a malformed rune, and write U+FFFD for one that is none', () => {
    for (const hex of ['80', 'c080', 'e282', 'eda080', 'f4908080', 'ff']) {
      assert.deepEqual(new BytesBuffer(Buffer.from(hex, 'hex')).readRune(), { codePoint: 0xfffd, size: 1 });
    }
    const buffer = new StringBuffer();
    for (const codePoint of [-1, 0xd800, 0x110000]) buffer.writeRune(codePoint);
    assert.equal(buffer.toString(), '\uFFFD'.repeat(3));
  });

  it('unread only what was just read', () => {
    const buffer = new StringBuffer('éa');
    const refused = { code: 'ERR_INVALID_UNREAD' };
    assert.throws(() => buffer.unreadByte(), refused);
    buffer.readByte();
    assert.throws(() => buffer.unreadRune(), refused);
    buffer.unreadByte();
    assert.throws(() => buffer.unreadByte(), refused);
    buffer.readRune();
    buffer.write('b');
    assert.throws(() => buffer.unreadRune(), refused);
  });

  it('seek, read lines, and refuse positions outside', () => {
    const buffer = new StringBuffer('one\r\ntwo');
    assert.deepEqual(
      [buffer.readString('\r\n'), buffer.readString(10), buffer.readString(10)],
      ['one\r\n', 'two', undefined],
    );
    assert.deepEqual(
      [buffer.seek(1), buffer.seek(1, 'current'), buffer.seek(-3, 'end'), buffer.toString()],
      [1, 2, 5, 'two'],
    );
    for (const call of [
      () => buffer.seek(9),
      () => buffer.seek(-1),
      () => buffer.truncate(4),
      () => buffer.grow(-1),
      () => buffer.writeByte(256),
    ]) {
      assert.throws(call, { code: 'ERR_INDEX_OUT_OF_BOUNDS' });
    }
    assert.throws(() => buffer.grow(Number.MAX_SAFE_INTEGER), { code: 'ERR_BUFFER_TOO_LARGE' });
    buffer.reset();
    assert.deepEqual([buffer.size, buffer.capacity], [0, 8]);
  });

  it('stay small when used as a queue', () => {
    const buffer = new BytesBuffer('x');
    for (let i = 0; i < 10_000; i++) buffer.next(buffer.write('0123456789'));
    assert.equal(buffer.capacity, 64);
  });

  it('copy their input, clone apart, and lend their free room', () => {
    const input = Buffer.from('abc');
    const buffer = new StringBuffer(input);
    input.fill(0);
    buffer.readByte();
    buffer.grow(10);
    const clone = buffer.clone();
    const room = buffer.availableBuffer();
    buffer.write(room.subarray(0, room.write('d')));
    assert.deepEqual(
      [buffer.toString(), inspect(clone), clone.capacity],
      ['bcd', 'StringBuffer(2) "bc"', buffer.capacity],
    );
  });

  it('go to and from Node and web streams', async () => {
    const data = Buffer.alloc(200_000, 'tide');
    const buffer = await BytesBuffer.fromStream(Readable.toWeb(Readable.from([data])));
    assert.equal(await buffer.readFrom(['é']), 2);
    const expected = Buffer.concat([data, Buffer.from('é')]);
    assert.deepEqual(await collect(buffer.clone().toStream()), expected);

    const chunks = [];
    await buffer.clone().writeTo(new WritableStream({ write: (chunk) => void chunks.push(chunk) }));
    assert.deepEqual(Buffer.concat(chunks), expected);

    const target = new PassThrough();
    const copied = collect(target);
    assert.deepEqual(
      [await buffer.writeTo(target), buffer.length, target.writableEnded],
      [200_002, 0, false],
    );
    target.end();
    assert.deepEqual(await copied, expected);
    await assert.rejects(StringBuffer.fromStream(['ab', 'cd'], { limit: 3 }), {
      code: 'ERR_BUFFER_TOO_LARGE',
    });
  });

  it('have JSON and MessagePack forms', () => {
    const [text, bytes] = [new StringBuffer('é"'), new BytesBuffer(Buffer.from([0xff]))];
    assert.equal(JSON.stringify([text, bytes]), '["é\\"","/w=="]');
    assert.deepEqual(fromMsgpack(toMsgpack([text, bytes])), ['é"', Buffer.from([0xff])]);
    for (const value of [text, bytes]) {
      assert.deepEqual(value.constructor.fromJSON(JSON.stringify(value)).bytes(), value.bytes());
      assert.deepEqual(value.constructor.fromMsgpack(value.toMsgpack()).bytes(), value.bytes());
      assert.throws(() => value.constructor.fromMsgpack(toMsgpack(1)), { code: 'ERR_INVALID_DATA' });
    }
    assert.throws(() => BytesBuffer.fromJSON('"not base64!"'), { code: 'ERR_INVALID_DATA' });
  });
});
