import fc from 'fast-check';

export const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string({ unit: 'binary-ascii', size: 'medium' }),
);
export const bytes = fc.uint8Array({ maxLength: 300, size: 'max' }).map((array) => Buffer.from(array));
export const payload = fc.oneof(text, bytes);

/** Text made of these pieces alone, which gets further into a parser than any text would. */
export const textOf = (...pieces) => fc.string({ unit: fc.constantFrom(...pieces) });

/** Places for `chunksOf`. Small ones fall into the first header. */
export const cuts = fc.array(fc.oneof(fc.nat(16), fc.nat()));

export function chunksOf(data, places) {
  const ends = [...new Set([0, data.length, ...places.map((place) => place % (data.length + 1))])];
  ends.sort((a, b) => a - b);
  return ends.slice(1).map((end, index) => data.subarray(ends[index], end));
}

/** Edits for `damaged`: a place, how many bytes go, and those that come. */
export const damage = fc.array(fc.tuple(fc.nat(), fc.nat(2), fc.uint8Array({ maxLength: 2 })), {
  minLength: 1,
  maxLength: 3,
});

export function damaged(data, edits) {
  return edits.reduce((whole, [place, removed, added]) => {
    const at = place % (whole.length + 1);
    return Buffer.concat([whole.subarray(0, at), added, whole.subarray(at + removed)]);
  }, Buffer.from(data));
}
