import type { Segment } from './pattern.js';

/** Finds a value by path. At each segment a literal goes before a name, and a name before the rest. */
export class PathTree<Value> {
  #literals: Map<string, PathTree<Value>> | undefined;
  #param: PathTree<Value> | undefined;
  #rest: Value | undefined;
  #end: Value | undefined;

  add(segments: readonly Segment[], value: Value): void {
    const [segment, ...others] = segments;
    if (!segment) {
      this.#end = value;
    } else if (segment.kind === 'rest') {
      this.#rest = value;
    } else if (segment.kind === 'param') {
      (this.#param ??= new PathTree()).add(others, value);
    } else {
      const child = this.#literals?.get(segment.text) ?? new PathTree();
      (this.#literals ??= new Map()).set(segment.text, child);
      child.add(others, value);
    }
  }

  /** Matches the path from the slash at `slash` on, and appends what the wildcards took to `taken`. */
  find(path: string, slash: number, taken: string[]): Value | undefined {
    if (slash === path.length) return this.#end;
    const next = path.indexOf('/', slash + 1);
    const end = next < 0 ? path.length : next;
    const segment = path.slice(slash + 1, end);

    let found = this.#literals?.get(segment)?.find(path, end, taken);
    if (found) return found;
    if (this.#param && segment !== '') {
      taken.push(segment);
      found = this.#param.find(path, end, taken);
      if (found) return found;
      taken.pop();
    }
    if (this.#rest) taken.push(path.slice(slash + 1));
    return this.#rest;
  }
}
