import { HttpError } from '../../server/http-error.js';
import { refusePrototypeKeys, ShapeMeter, type ShapeLimits } from '../../server/request/shape.js';
import { quote } from '../../types/errors.js';
import type { Steps } from './steps.js';

/** What was sent under one name: values, or further names, but not both. */
class Branch {
  items: unknown[] | undefined;
  keys: Map<string, Branch> | undefined;
  /** Sent with `[]`, so even one item is a list. */
  listed = false;
  /** What it stands for, once all fields are placed. */
  value: unknown;
}

/** Builds a value from fields with names such as `a[b][]`. No field is lost: one that fits nowhere is refused. */
export function* nest(
  fields: Iterable<readonly [string, unknown]>,
  limits: ShapeLimits,
  subject: string,
): Steps<Record<string, unknown>> {
  const meter = new ShapeMeter(limits, subject);
  const root = new Branch();
  const branches: Branch[] = [];
  const grow = (): Branch => {
    const branch = new Branch();
    meter.count(1);
    branches.push(branch);
    return branch;
  };
  let mayNamePrototype = false;
  for (const [name, value] of fields) {
    mayNamePrototype ||= name.includes('proto');
    if (!place(root, pathOf(name, meter), value, meter, grow))
      throw new HttpError(
        400,
        `The field ${quote(name)} clashes with an earlier one: a name holds values or keys, not both`,
      );
    yield;
  }
  // A branch is younger than its parent, so in this order its value is ready when the parent needs it.
  for (const branch of branches.reverse()) {
    branch.value = valueOf(branch);
    yield;
  }
  const record = recordOf(root.keys ?? new Map<string, Branch>());
  return mayNamePrototype ? refusePrototypeKeys(record, subject) : record;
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

function place(root: Branch, path: string[], value: unknown, meter: ShapeMeter, grow: () => Branch): boolean {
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
      else (branch.items ??= []).push((next = grow()));
    } else {
      if (!branch.keys) meter.count(1);
      next = branch.keys?.get(key);
      if (!next) (branch.keys ??= new Map()).set(key, (next = grow()));
    }
    branch = next;
  }
  if (branch.keys) return false;
  (branch.items ??= []).push(value);
  return true;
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

function valueOf({ keys, items = [], listed }: Branch): unknown {
  if (!keys) {
    const values = items.map((item) => (item instanceof Branch ? item.value : item));
    return listed || values.length > 1 ? values : values[0];
  }
  // Only indexes with no gap make an array, so a large one allocates nothing and an id stays a key.
  const indexed: unknown[] = [];
  for (let next = keys.get('0'); next; next = keys.get(String(indexed.length))) indexed.push(next.value);
  return indexed.length === keys.size ? indexed : recordOf(keys);
}

function recordOf(keys: Map<string, Branch>): Record<string, unknown> {
  return Object.fromEntries(Array.from(keys, ([key, { value }]) => [key, value]));
}
