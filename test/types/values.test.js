import assert from 'node:assert/strict';
import { once } from 'node:events';

import fc from 'fast-check';
import * as types from 'tidewire/types';

const { Atomic, CodeMessage, ErrorMessage, EventEmitter, ExtendedError, fromMsgpack, Optional, toMsgpack } =
  types;

describe('tidewire/types', () => {
  it('shadows no global', () => {
    assert.deepEqual(
      Object.keys(types).filter((name) => name in globalThis),
      [],
    );
  });

  it('Atomic swaps, and compares by Object.is', () => {
    const cell = new Atomic(1);
    cell.store(NaN);
    assert.deepEqual(
      [
        cell.compareAndSwap(1, 2),
        cell.compareAndSwap(NaN, 3),
        cell.swap(4),
        cell.load(),
        JSON.stringify(cell),
      ],
      [false, true, 3, 4, '4'],
    );
  });

  it('Optional tells undefined from absent', () => {
    assert.deepEqual(
      [
        Optional.some(undefined).isPresent,
        Optional.from(null).isEmpty,
        Optional.from(0)
          .map((n) => n + 1)
          .get(),
      ],
      [true, true, 1],
    );
    assert.deepEqual(
      [Optional.none().map(assert.fail).orElse('else'), JSON.stringify([Optional.none(), Optional.some(1)])],
      ['else', '[null,1]'],
    );
    assert.throws(() => Optional.none().get(), { code: 'ERR_OPTIONAL_EMPTY' });
  });

  it('messages and errors serialise alike in JSON and MessagePack, without the request', () => {
    const values = [
      new CodeMessage(1),
      new CodeMessage(2, 'm'),
      new ErrorMessage(3, 'm', { req: { cookie: 's' }, context: { a: 1 } }),
      new ErrorMessage(4),
      new ExtendedError('m', [1]),
      new ExtendedError('m'),
    ];
    const expected = [
      { code: 1 },
      { code: 2, message: 'm' },
      { code: 3, message: 'm', context: { a: 1 } },
      { code: 4 },
      { message: 'm', data: [1] },
      { message: 'm', data: null },
    ];
    assert.deepEqual(JSON.parse(JSON.stringify(values)), expected);
    assert.deepEqual(fromMsgpack(toMsgpack(values)), expected);
    assert.ok(values[4] instanceof Error);
  });
});

describe('MessagePack', () => {
  it('round-trips JSON values', () => {
    const property = fc.property(fc.json(), (json) => {
      const value = JSON.parse(JSON.stringify(JSON.parse(json)));
      assert.deepEqual(fromMsgpack(toMsgpack(value)), value);
    });
    fc.assert(property);
  });

  it('writes the standard form, and keeps __proto__ as a key', () => {
    assert.equal(toMsgpack({ a: [1, undefined] }).toString('hex'), '81a1619201c0');
    const value = fromMsgpack(toMsgpack(JSON.parse('{"__proto__":{"admin":true}}')));
    assert.deepEqual([Object.keys(value), value.admin], [['__proto__'], undefined]);
    assert.deepEqual(fromMsgpack(toMsgpack(new Map([[1, 2n ** 60n]]))), new Map([[1, 2n ** 60n]]));
  });

  it('reads every size of every kind, and keys that JavaScript gives a meaning', () => {
    const sized = [0, 20, 40, 300, 70_000].flatMap((size) => [
      'x'.repeat(size),
      Buffer.alloc(size),
      Array(size).fill(1),
      { ...Array(size).fill(true) },
    ]);
    const value = [
      ...sized,
      200,
      60_000,
      2 ** 31,
      -100,
      -30_000,
      -(2 ** 31),
      0.5,
      new Date(1000),
      new Date(1),
      new Date(-1),
      { toJSON: 3 },
      { constructor: 1, toJSON: 3 },
    ];
    assert.deepEqual(fromMsgpack(toMsgpack(value)), value);
  });

  it('refuses what is short, long or too deep', () => {
    for (const hex of ['', '92', '0101', 'ddffffffff', 'c1', 'a361', 'd4780092a161a0'])
      assert.throws(() => fromMsgpack(Buffer.from(hex, 'hex')), { code: 'ERR_INVALID_DATA' });
    assert.throws(() => fromMsgpack(toMsgpack(Array(250_000).fill({}))), { message: /limit of 250000/ });
    const nested = (depth) => Buffer.concat([Buffer.alloc(depth, 0x91), Buffer.from([1])]);
    assert.equal(fromMsgpack(nested(256)).flat(Infinity)[0], 1);
    assert.throws(() => fromMsgpack(nested(257)), { message: /limit of 256/ });
    assert.throws(() => fromMsgpack(nested(100_000)), { code: 'ERR_INVALID_DATA' });
  });
});

describe('EventEmitter', () => {
  it('calls listeners in order, once or always, under any name', () => {
    for (const name of ['event', '__proto__', 'constructor', Symbol('event')]) {
      const emitter = new EventEmitter();
      const calls = [];
      const [a, b] = ['a', 'b'].map((tag) => (value) => calls.push(tag + value));
      assert.equal(emitter.emit(name), false);
      emitter.once(name, b).addListener(name, a, b);
      assert.deepEqual([emitter.listeners(name), emitter.eventNames()], [[b, a, b], [name]]);
      emitter.emit(name, 1);
      assert.deepEqual(calls, ['b1', 'a1', 'b1']);
      assert.equal(emitter.off(name, b).listenerCount(name), 1);
    }
  });

  it('keeps a listener that was added with both on and once', () => {
    let calls = 0;
    const listener = () => calls++;
    const emitter = new EventEmitter().on('a', listener).once('a', listener);
    emitter.emit('a');
    emitter.emit('a');
    assert.equal(calls, 3);
  });

  it('tells whether it removed anything', () => {
    const listener = () => {};
    const emitter = new EventEmitter().addListeners({ a: [listener], b: listener, c: listener });
    assert.deepEqual(
      [
        emitter.removeListener('a', undefined),
        emitter.removeListener('a', listener),
        emitter.removeListener('a', listener),
      ],
      [false, true, false],
    );
    assert.deepEqual(
      [
        emitter.removeAllListeners('b'),
        emitter.eventNames(),
        emitter.removeAllListeners(),
        emitter.removeAllListeners(),
      ],
      [true, ['c'], true, false],
    );
    assert.throws(() => emitter.on('a', 'text'), { code: 'ERR_INVALID_ARGUMENT' });
  });

  it('does not throw an unheard error, and works with events.once', async () => {
    const emitter = new EventEmitter();
    assert.equal(emitter.emit('error', new Error('unheard')), false);
    const waiting = once(emitter, 'ready');
    emitter.emit('ready', 1, 2);
    assert.deepEqual([await waiting, emitter.eventNames()], [[1, 2], []]);
  });
});
