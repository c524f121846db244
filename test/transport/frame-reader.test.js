// The reader needs no socket, so this test reaches past the package's entry points.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { constants, createDeflateRaw, deflateRawSync } from 'node:zlib';

import fc from 'fast-check';

import { FrameReader } from '../../dist/transport/websocket/frame-reader.js';
import { Inflater } from '../../dist/transport/websocket/inflater.js';
import { frame } from '../support/clients.js';
import { range } from '../support/inbox.js';

const { Receiver, PerMessageDeflate } = createRequire(import.meta.url)('ws');
const LIMITS = { maxMessageSize: 400_000, maxFragments: 100 };

/** What the reader reports for the chunks. Each is overwritten after its call, as a shared buffer would be. */
async function read(chunks, { limits = LIMITS, deflate = true, wantsTextBytes = false } = {}) {
  const events = [];
  let caughtUp;
  const listener = {
    wantsTextBytes,
    onMessage: (data, isText) => events.push(isText ? ['text bytes', data] : ['message', data]),
    onPing: (payload) => events.push(['ping', payload]),
    onPong: (payload) => events.push(['pong', payload]),
    onCloseFrame: (code, text) => events.push(['close', code, text]),
    onViolation: ({ reason }) => events.push(['violation', reason.code]),
    onProgress: () => reader.state === 'busy' || caughtUp(),
  };
  const reader = new FrameReader(listener, limits, deflate ? new Inflater(true) : undefined);
  for (const [index, chunk] of chunks.entries()) {
    // At any alignment, and with bytes behind it that are not its own.
    const shared = Buffer.concat([Buffer.alloc(index % 4), chunk, Buffer.alloc(20, 0x81)]).subarray(
      index % 4,
    );
    reader.read(shared, chunk.length);
    shared.fill(0xee);
  }
  if (reader.state === 'busy') await new Promise((resolve) => (caughtUp = resolve));
  return events;
}

/** The same from the parser of `ws`. */
async function readWithWs(bytes, deflate) {
  const events = [];
  const maxPayload = LIMITS.maxMessageSize;
  const extension = new PerMessageDeflate({ isServer: true, maxPayload });
  extension.accept([{}]);
  const extensions = deflate ? { 'permessage-deflate': extension } : {};
  const receiver = new Receiver({
    isServer: true,
    maxPayload,
    maxFragments: LIMITS.maxFragments,
    extensions,
  });
  await new Promise((done) => {
    const status = (error) =>
      error[Object.getOwnPropertySymbols(error).find(({ description }) => description === 'status-code')];
    receiver
      .on('message', (data, binary) => events.push(['message', binary ? Buffer.from(data) : String(data)]))
      .on('ping', (payload) => events.push(['ping', Buffer.from(payload)]))
      .on('pong', (payload) => events.push(['pong', Buffer.from(payload)]))
      .on('conclude', (code, text) => done(events.push(['close', code, String(text)])))
      .on('error', (error) => done(events.push(['violation', status(error)])))
      .write(Buffer.from(bytes), (error) => error || done());
  });
  extension.cleanup();
  return events;
}

function masked(first, payload, mask) {
  const bytes = frame(
    first,
    payload.map((byte, at) => byte ^ mask[at % 4]),
  );
  bytes.set(mask, bytes.length - payload.length - 4);
  return bytes;
}

function cut(bytes, sizes) {
  const pieces = [];
  for (let at = 0; at < bytes.length;)
    pieces.push(bytes.subarray(at, (at += sizes[pieces.length % sizes.length])));
  return pieces;
}

const deflated = (bytes) => deflateRawSync(bytes, { finishFlush: constants.Z_SYNC_FLUSH }).subarray(0, -4);
const mask = fc.uint8Array({ minLength: 4, maxLength: 4 });
const content = fc.oneof(
  fc.string({ unit: 'binary', size: 'medium' }).map((text) => [1, Buffer.from(text)]),
  fc
    .constantFrom(0, 47, 48, 125, 126, 600, 65_535, 65_536, 200_000)
    .map((size) => [2, Buffer.alloc(size, 'tide')]),
);
const control = fc
  .tuple(fc.constantFrom(0x89, 0x8a), fc.uint8Array({ maxLength: 125 }), mask)
  .map((parts) => masked(...parts));
const message = fc
  .tuple(content, fc.boolean(), fc.integer({ min: 1, max: 4 }), mask, fc.option(control))
  .map(([[opcode, plain], compress, count, key, between]) => {
    const bytes = compress ? deflated(plain) : plain;
    const size = Math.ceil(bytes.length / count);
    const frames = range(count, (index) => {
      const first = (index === count - 1 ? 0x80 : 0) | (index === 0 ? opcode | (compress ? 0x40 : 0) : 0);
      return [masked(first, bytes.subarray(index * size, (index + 1) * size), key), between ?? []];
    });
    return Buffer.concat(frames.flat(2));
  });
const close = fc
  .tuple(
    fc.constantFrom(0, 999, 1000, 1004, 1005, 1006, 1012, 1014, 1015, 2999, 3000, 4999, 5000),
    fc.string(),
    mask,
  )
  .map(([code, text, key]) =>
    masked(0x88, Buffer.concat([Buffer.of(code >> 8, code), Buffer.from(text)]), key),
  );
/** Any first byte, and payloads that are seldom UTF-8. What is compressed is whole or garbage: `ws` takes a cut stream. */
const stray = fc
  .tuple(
    fc.oneof(fc.nat(255), fc.constantFrom(0x81, 0x80, 0x88, 0xc1)),
    fc.uint8Array({ maxLength: 130 }),
    mask,
  )
  .map(([first, bytes, key]) =>
    first & 0x40
      ? masked(first | 0x80, bytes.length % 5 ? deflated(bytes) : Buffer.of(0xff), key)
      : masked(first, bytes, key),
  );
const readSizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 20 }), fc.integer({ min: 100, max: 70_000 })), {
  minLength: 1,
});
/** Small reads of a large input would take long and show nothing more. */
const chunksOf = (bytes, sizes) => cut(bytes, bytes.length > 5000 ? [...sizes, 9000] : sizes);

describe('the frame reader', () => {
  it('agrees with the parser of ws on valid frames, however they are cut', async () => {
    const frames = fc.array(fc.oneof(message, message, control));
    await fc.assert(
      fc.asyncProperty(frames, fc.option(close), readSizes, async (parts, last, sizes) => {
        const bytes = Buffer.concat([...parts, last ?? []].flat());
        assert.deepEqual(await read(chunksOf(bytes, sizes)), await readWithWs(bytes, true));
      }),
    );
  });

  it('agrees with it on what is wrong with other frames', async () => {
    const frames = fc.array(fc.oneof(message, stray, stray, fc.constant(Buffer.of(0x81, 0))), {
      maxLength: 4,
    });
    const property = fc.asyncProperty(frames, fc.boolean(), readSizes, async (parts, deflate, sizes) => {
      // The close makes both give a verdict on an unfinished message.
      const bytes = Buffer.concat([...parts, frame(0x80), frame(0x88)]);
      const [ours, theirs] = [
        await read(chunksOf(bytes, sizes), { deflate }),
        await readWithWs(bytes, deflate),
      ];
      // We refuse bad text at its first bad byte. `ws` reads on to the message's end, or to another fault.
      if (ours.at(-1)[1] !== 1007) return assert.deepEqual(ours, theirs);
      const before = ours.slice(0, -1);
      assert.deepEqual(before, theirs.slice(0, before.length));
      assert.ok(theirs.slice(before.length).every(([kind]) => kind !== 'message'));
      assert.ok(theirs.at(-1)[0] === 'violation' || parts.some(([first]) => first === 0x01));
    });
    await fc.assert(property, { numRuns: Math.max(1500, fc.readConfigureGlobal().numRuns) });
  });

  it('refuses text at the first byte that no UTF-8 can follow', async () => {
    for (const hex of [
      'ff',
      'c0',
      '80',
      'f5',
      'e09f',
      'eda0',
      'f08f',
      'f490',
      'c3a9a9',
      'e28241',
      'f09f988080',
    ]) {
      const payload = Buffer.from(`61${hex}`, 'hex');
      const bytes = cut(frame(0x81, payload, 100), [1]);
      assert.deepEqual([await read(bytes.slice(0, -1)), await read(bytes)], [[], [['violation', 1007]]], hex);
    }
  });

  it('follows a client that keeps its compression context, on and off the event loop', async () => {
    const sender = createDeflateRaw();
    const texts = [20, 9000, 5, 300_000, 9000, 31_000, 9000].map((size) => range(size).join().slice(0, size));
    const frames = [];
    for (const text of texts) {
      const chunks = [];
      sender.removeAllListeners('data').on('data', (chunk) => chunks.push(chunk));
      sender.write(text);
      await new Promise((resolve) => sender.flush(constants.Z_SYNC_FLUSH, resolve));
      frames.push(frame(0xc1, Buffer.concat(chunks).subarray(0, -4)));
    }
    sender.destroy();
    assert.ok(frames.at(-1).length < 500);
    assert.deepEqual(
      await read(frames),
      texts.map((text) => ['message', text]),
    );
  });

  it('holds both ways of inflating to the limit, to the byte', async () => {
    for (const maxMessageSize of [1000, 300_000]) {
      const sizes = [maxMessageSize, maxMessageSize + 1];
      const frames = sizes.map((size) => frame(0xc2, deflated(Buffer.alloc(size))));
      assert.deepEqual(await read(frames, { limits: { ...LIMITS, maxMessageSize } }), [
        ['message', Buffer.alloc(maxMessageSize)],
        ['violation', 1009],
      ]);
    }
  });

  it('refuses a compressed message that would lose bytes, and takes an empty or a final one', async () => {
    const text = range(50).join();
    const final = deflateRawSync(text);
    for (const [payload, expected] of [
      [deflated(text).subarray(0, 30), ['violation', 1007]],
      [Buffer.concat([final, deflated('more')]), ['violation', 1007]],
      [Buffer.concat([final, Buffer.of(0)]), ['message', text]],
      [final, ['message', text]],
      ['', ['message', '']],
    ]) {
      assert.deepEqual(await read([frame(0xc1, payload)]), [expected]);
    }
  });

  it('gives text as validated bytes on request', async () => {
    assert.deepEqual(
      await read([frame(0x81, 'é'), frame(0x82, 'b'), frame(0x81, Buffer.of(0xc3))], {
        wantsTextBytes: true,
      }),
      [
        ['text bytes', Buffer.from('é')],
        ['message', Buffer.from('b')],
        ['violation', 1007],
      ],
    );
  });

  it('takes no memory for a length that is only declared', () => {
    const before = process.memoryUsage().arrayBuffers;
    const readers = range(100, () => new FrameReader({}, { maxMessageSize: 2 ** 24, maxFragments: 1 }));
    for (const reader of readers) reader.read(frame(0x82, 'x', 2 ** 24), 15);
    assert.ok(process.memoryUsage().arrayBuffers - before < 2 ** 20);
  });
});
