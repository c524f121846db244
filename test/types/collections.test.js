import assert from 'node:assert/strict';

import fc from 'fast-check';
import { ConcurrentMap, ConcurrentSet, HeaderBag, ParameterBag, Slice } from 'tidewire/types';

import { deferred, range } from '../support/inbox.js';

const same = assert.deepEqual;
const key = fc.constantFrom('a', 'A', '', '__proto__', 'constructor', 'toJSON', '1');
const small = fc.nat(3);

/** Runs random steps on the real thing and on its model, comparing the two after each. */
function checkModel(make, steps, compare) {
  const property = fc.property(fc.array(fc.oneof(...steps), { maxLength: 80, size: 'max' }), (script) => {
    const [real, model] = make();
    for (const step of script) compare(real, model, step(real, model));
    compare(real.constructor.fromJSON(JSON.stringify(real)), model);
    compare(real.constructor.fromMsgpack(real.toMsgpack()), model);
  });
  fc.assert(property);
}

describe('Slice', () => {
  it('behaves as an array does', () => {
    const items = fc.array(small, { maxLength: 40, size: 'max' });
    const index = (model, n) => n % (model.length + 1);
    checkModel(
      () => [new Slice(), []],
      [
        items.map((xs) => (s, m) => same(s.push(...xs), m.push(...xs))),
        items.map((xs) => (s, m) => same(s.unshift(...xs), m.unshift(...xs))),
        fc.nat(50).map((n) => (s, m) => range(n, () => same(s.shift(), m.shift()))),
        fc.constant((s, m) => same(s.pop(), m.pop())),
        fc.integer({ min: -60, max: 60 }).map((n) => (s, m) => same(s.at(n), m.at(n))),
        fc
          .nat()
          .map(
            (n) => (s, m) => m.length > 0 && s.set(n % m.length, (m[n % m.length] = s.get(n % m.length) + 1)),
          ),
        fc.tuple(fc.nat(), fc.nat(9), items).map(
          ([n, count, xs]) =>
            (s, m) =>
              same(s.splice(index(m, n), count, ...xs), m.splice(index(m, n), count, ...xs)),
        ),
        fc.nat().map((n) => (s, m) => same(s.slice(index(m, n)), m.slice(index(m, n)))),
        small.map(
          (x) => (s, m) =>
            same(
              [s.findIndex((y) => y === x), s.filter((y) => y > x)],
              [m.indexOf(x), m.filter((y) => y > x)],
            ),
        ),
        small.map(
          (x) => (s, m) =>
            same(
              s.remove((y) => y === x),
              m.includes(x) && m.splice(m.indexOf(x), 1).length > 0,
            ),
        ),
        fc.constant((s, m) =>
          same(
            s.removeAll((_, i) => i % 2),
            m.splice(0, m.length, ...m.filter((_, i) => i % 2 === 0)).length - m.length,
          ),
        ),
        fc.constant((s, m) => s.doWrite((xs) => xs.reverse()) ?? m.reverse()),
        fc.constant((s, m) => m.length > 100 && same(s.allAndClear(), m.splice(0))),
      ],
      (slice, model) =>
        same(
          [[...slice], slice.doRead((xs) => xs.length), slice.length],
          [model, model.length, model.length],
        ),
    );
  });

  it('names a bad index or range', () => {
    const slice = new Slice([1, 2]);
    for (const call of [
      () => slice.get(2),
      () => slice.get(-1),
      () => slice.set(0.5, 0),
      () => slice.splice(3, 0),
    ])
      assert.throws(call, { code: 'ERR_INDEX_OUT_OF_BOUNDS' });
    for (const call of [() => slice.slice(2, 1), () => slice.slice(0, 3), () => slice.splice(0, -1)])
      assert.throws(call, { code: 'ERR_INVALID_SLICE_RANGE' });
    assert.throws(() => Slice.fromJSON('{}'), { code: 'ERR_INVALID_DATA' });
  });

  it('ranges in both directions, and splices where asked', () => {
    const slice = new Slice('abcb');
    const seen = [];
    slice.range((item) => seen.push(item) < 3, { reverse: true });
    same(seen, ['b', 'c', 'b']);
    const replaceB = (item, start) =>
      item === 'b' ? { start, deleteCount: 1, insert: ['x', 'y'] } : undefined;
    same([slice.rangeAndSplice(replaceB, { reverse: true }), slice.all().join('')], [['b'], 'abcxy']);
  });

  it('can be changed from its own callbacks', () => {
    const slice = new Slice([1, 2, 3]);
    slice.range((item) => slice.push(item * 10));
    slice.remove((item) => slice.unshift(0) && item === 2);
    same(slice.all(), [0, 0, 1, 3, 10, 20, 30]);
    slice.removeAll((item, index) => (index === 0 ? slice.shift() : item >= 20));
    same(slice.all(), [0, 1, 3, 10]);
  });

  it('copies fewer items than it shifts, and lets go of those', () => {
    let copied = 0;
    class Counting extends Slice {
      all() {
        copied += this.length;
        return super.all();
      }
    }
    const slice = new Counting(range(100_000));
    for (let i = 0; i < 100_000; i++) slice.shift();
    assert.ok(copied > 0 && copied <= 100_000);
  });
});

describe('ConcurrentMap', () => {
  it('behaves as a Map does', () => {
    const entry = fc.tuple(fc.oneof(key, small), small, small);
    checkModel(
      () => [new ConcurrentMap(), new Map()],
      [
        ([k, v]) =>
          (c, m) =>
            c.set(k, v) && m.set(k, v),
        ([k]) =>
          (c, m) =>
            same(c.delete(k), m.delete(k)),
        ([k]) =>
          (c, m) =>
            same([c.has(k), c.loadAndDelete(k)], [m.has(k), m.get(k)]) ?? m.delete(k),
        ([k, v]) =>
          (c, m) =>
            same(c.swap(k, v), m.get(k)) ?? m.set(k, v),
        ([k, v]) =>
          (c, m) =>
            same(c.loadOrStore(k, v), { loaded: m.has(k), value: m.set(k, m.get(k) ?? v).get(k) }),
        ([k, v, w]) =>
          (c, m) =>
            same(c.compareAndSwap(k, v, w), m.get(k) === v && Boolean(m.set(k, w))),
        ([k, v]) =>
          (c, m) =>
            same(c.compareAndDelete(k, v), m.get(k) === v && m.delete(k)),
        ([, v, w]) =>
          (c, m) =>
            v + w === 0 && (c.clear() ?? m.clear()),
      ].map((step) => entry.map(step)),
      (map, model) =>
        same(
          [[...map], map.keys(), map.values(), map.size],
          [[...model], [...model.keys()], [...model.values()], model.size],
        ),
    );
  });

  it('does not take a missing key for an undefined value', () => {
    const map = new ConcurrentMap([['there', undefined]]);
    same(
      [map.compareAndSwap('missing', undefined, 1), map.loadOrStore('there', 1)],
      [false, { value: undefined, loaded: true }],
    );
  });

  it('visits each key at most once while it is changed across awaits', async () => {
    const map = new ConcurrentMap(Object.entries({ a: 1, b: 2, c: 3 }));
    const seen = [];
    for (const [name, value] of map) {
      seen.push(name + value);
      await map.delete('b');
      map.set(name, map.loadAndDelete(name)).set('c', 4).set(`${name}${name}`, 0);
    }
    map.range((name) => seen.push(name) < 3);
    same(seen, ['a1', 'c4', 'a']);
  });

  it('computes once for all who ask, and again after a failure', async () => {
    const map = new ConcurrentMap();
    await assert.rejects(
      map.loadOrCompute('k', () => assert.fail('first')),
      /first/,
    );
    let calls = 0;
    const ask = () => map.loadOrCompute('k', async () => ++calls);
    same([await Promise.all([ask(), ask()]), await ask(), map.get('k')], [[1, 1], 1, 1]);
  });

  it('lets a change made during a computation stand', async () => {
    const map = new ConcurrentMap();
    const slow = deferred();
    const flights = ['set', 'deleted'].map((name) => map.loadOrCompute(name, () => slow));
    map.set('set', 'newer').delete('deleted');
    slow.resolve('stale');
    same([await Promise.all(flights), [...map]], [['stale', 'stale'], [['set', 'newer']]]);
  });
});

describe('ConcurrentSet', () => {
  it('behaves as a Set does', () => {
    const keys = fc.array(key, { maxLength: 3 });
    checkModel(
      () => [new ConcurrentSet(), new Set()],
      [
        keys.map((ks) => (c, m) => same(c.add(...ks), ks.filter((k) => !m.has(k) && m.add(k)).length > 0)),
        keys.map((ks) => (c, m) => same(c.delete(...ks), ks.filter((k) => m.delete(k)).length > 0)),
        key.map((k) => (c, m) => same(c.has(k), m.has(k))),
        small.map((n) => (c, m) => n === 0 && (same(c.clear(), m.size > 0) ?? m.clear())),
      ],
      (set, model) => same([[...set], set.all(), set.size], [[...model], model, model.size]),
    );
  });

  it('ends an iteration that keeps adding', () => {
    const set = new ConcurrentSet([1, 2]);
    for (const item of set) set.add(item + 10, Number(set.delete(2)) - 1);
    same(set.keys(), [1, 11, 0]);
  });

  it('writes an empty set as [], and reads null and a byte-order mark too', () => {
    same(
      [
        JSON.stringify(new ConcurrentSet()),
        ConcurrentSet.fromJSON('null').size,
        ConcurrentSet.fromJSON('\uFEFF[1]').size,
      ],
      ['[]', 0, 1],
    );
  });
});

describe('ParameterBag', () => {
  it('behaves as a Map of lists does, whatever its keys', () => {
    const pair = fc.tuple(key, fc.string());
    checkModel(
      () => [new ParameterBag(), new Map()],
      [
        ([k, v]) =>
          (b, m) =>
            b.add(k, v) && m.set(k, [...(m.get(k) ?? []), v]),
        ([k, v]) =>
          (b, m) =>
            b.set(k, v) && m.set(k, [v]),
        ([k]) =>
          (b, m) =>
            same(b.delete(k), m.delete(k)),
        ([k, v]) =>
          (b, m) =>
            b.merge({ [k]: [v, v] }) && m.set(k, [v, v]),
        ([k, v]) =>
          (b, m) =>
            b.replace([
              [k, v],
              [k, 'z'],
            ]) &&
            (m.clear() ?? m.set(k, [v, 'z'])),
        ([k, v]) =>
          (b, m) =>
            same(
              [b.has(k), b.get(k), b.getFirst(k, v), b.getAll(k)],
              [m.has(k), m.get(k)?.at(-1), m.get(k)?.[0] ?? v, m.get(k) ?? []],
            ),
      ].map((step) => pair.map(step)),
      (bag, model) =>
        same(
          [bag.all(), bag.size, [...bag].length],
          [Object.fromEntries(model), model.size, [...model.values()].flat().length],
        ),
    );
  });

  it('shares no list with its caller', () => {
    const list = ['1'];
    const bag = new ParameterBag({ a: list, missing: undefined });
    for (const copy of [list, bag.getAll('a'), bag.all().a]) copy.push('2');
    same(bag.replace(bag).all(), { a: ['1'] });
    assert.throws(() => ParameterBag.fromJSON('{"a":1}'), { code: 'ERR_INVALID_DATA' });
  });

  it('as a HeaderBag, ignores letter case and refuses what would break a header', () => {
    const headers = new HeaderBag({ 'X-One': '1', 'x-one': '2' });
    same([headers.getAll('X-ONE'), headers.keys()], [['1', '2'], ['x-one']]);
    for (const [name, value] of [
      ['x-one', 'a\r\nb: c'],
      ['a', '\0'],
      ['a', '€'],
      ['a b', 'c'],
      ['', 'c'],
      ['a', undefined],
    ]) {
      assert.throws(() => headers.set(name, value), { code: 'ERR_INVALID_HEADER' });
      assert.throws(() => headers.add(name, value), { code: 'ERR_INVALID_HEADER' });
    }
    same(headers.all(), { 'x-one': ['1', '2'] });
  });
});
