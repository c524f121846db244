/** Settles as `work` does, or rejects with what `late` makes after `timeout` milliseconds. Keeps no process alive. */
export function within<T>(work: PromiseLike<T>, timeout: number, late: () => Error): Promise<T> {
  let timer: NodeJS.Timeout;
  return new Promise<T>((resolve, reject) => {
    timer = setTimeout(() => reject(late()), timeout).unref();
    work.then(resolve, reject);
  }).finally(() => clearTimeout(timer));
}
