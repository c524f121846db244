import fc from 'fast-check';

/** Seeded choices, from fast-check's generator. */
export function seeded(seed) {
  const numbers = { batch: [], next: seed };
  const draw = () => {
    if (numbers.batch.length === 0)
      numbers.batch = fc.sample(fc.nat(), { seed: numbers.next, numRuns: 513, unbiased: true });
    if (numbers.batch.length === 513) numbers.next = numbers.batch.pop();
    return numbers.batch.pop();
  };
  const between = (min, max) => min + (draw() % (max - min + 1));
  return { between, pick: (items) => items[between(0, items.length - 1)] };
}

export const SEED = Number(process.env.SEED ?? 20261220);

/** The text of the feed's message `number`, so that a reader can check every byte. A few are large. */
export function textOf(number) {
  const size = number % 499 === 0 ? 70_000 : number % 61 === 0 ? 1500 : number % 40;
  return `${number}:é`.padEnd(size, String(number));
}
