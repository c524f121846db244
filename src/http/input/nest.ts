import { HttpError } from '../../server/http-error.js';
import { refusePrototypeKeys, ShapeMeter, type ShapeLimits } from '../../server/request/shape.js';
import { quote } from '../../types/errors.js';

/** What was sent under one name: values, or further names, but not both. */
class Branch {
  items: unknown[] | undefined;
  keys: Map<string, Branch> | undefined;
  /** Sent with `[]`, so even one item is a list. */
  listed = false;
}

/** Builds a value from fields with names such as `a[b][]`. No field is lost: one that fits nowhere is refused. */
export function nest(
  fields: Iterable<readonly [string, unknown]>,
  limits: ShapeLimits,
  subject: string,
): Record<string, unknown> {
  const meter = new ShapeMeter(limits, subject);
  const root = new Branch();
  for (const [name, value] of fields) {
    if (!place(root, pathOf(name, meter), value, meter))
      throw new HttpError(
        400,
        `The field ${quote(name)} clashes with an earlier one: a name holds values or keys, not both`,
      );
  }
  return refusePrototypeKeys(recordOf(root.keys ?? new Map<string, Branch>()), subject);
}

/** A name whose brackets do not pair up is one key, as it stands. */
function pathOf(name: string, meter: ShapeMeter): string[] {
  let at = name.indexOf('[');
  if (at <= 0) return [name];
  const path = [name.slice(0, at)];
  while (at < name.length) {
    const end = name.indexOf(']', at);
    if (name[at] !== '[' || end < 0) return [name];
    meter.reach(path.push(name.slice(at + 1, end)));
    at = end + 1;
  }
  return path;
}

function place(root: Branch, path: string[], value: unknown, meter: ShapeMeter): boolean {
  let branch = root;
  for (const [index, key] of path.entries()) {
    const isList = key === '' && index > 0;
    if (isList ? branch.keys : branch.items) return false;
    let next: Branch | undefined;
    if (isList) {
      branch.listed = true;
      if (index === path.length - 1) break;
      const last = branch.items?.at(-1);
      if (last instanceof Branch && hasRoom(last, path, index + 1)) next = last;
      else (branch.items ??= []).push((next = grow(meter)));
    } else {
      if (!branch.keys) meter.count(1);
      next = branch.keys?.get(key);
      if (!next) (branch.keys ??= new Map()).set(key, (next = grow(meter)));
    }
    branch = next;
  }
  if (branch.keys) return false;
  (branch.items ??= []).push(value);
  return true;
}

function grow(meter: ShapeMeter): Branch {
  meter.count(1);
  return new Branch();
}

/** `rows[][a]` and `rows[][b]` fill one row, and the next begins when a key comes again. */
function hasRoom(row: Branch, path: string[], from: number): boolean {
  let branch: Branch | undefined = row;
  for (let index = from; branch && index < path.length; index++) {
    if (path[index] === '') return true;
    branch = branch.keys?.get(path[index] as string);
  }
  return branch === undefined;
}

function valueOf(item: unknown): unknown {
  if (!(item instanceof Branch)) return item;
  const { keys, items = [], listed } = item;
  if (!keys) return listed || items.length > 1 ? items.map(valueOf) : items[0];
  // Only indexes with no gap make an array, so a large one allocates nothing and an id stays a key.
  const indexed: Branch[] = [];
  for (let next = keys.get('0'); next; next = keys.get(String(indexed.length))) indexed.push(next);
  return indexed.length === keys.size ? indexed.map(valueOf) : recordOf(keys);
}

function recordOf(keys: Map<string, Branch>): Record<string, unknown> {
  return Object.fromEntries(Array.from(keys, ([key, branch]) => [key, valueOf(branch)]));
}
