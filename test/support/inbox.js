/** A queue that a test awaits. */
export class Inbox {
  items = [];
  #wake = () => {};

  push = (item) => {
    this.items.push(item);
    this.#wake();
  };

  async take(count) {
    while (this.items.length < count) await new Promise((resolve) => (this.#wake = resolve));
    return this.items.splice(0, count);
  }

  async next() {
    return (await this.take(1))[0];
  }
}

export function deferred() {
  let resolve;
  const promise = new Promise((settle) => (resolve = settle));
  return Object.assign(promise, { resolve });
}

export const range = (count, make = (index) => index) =>
  Array.from({ length: count }, (_, index) => make(index));
