import { SaxesParser } from 'saxes';

import { HttpError } from '../../server/http-error.js';
import { refusePrototypeKeys, ShapeMeter, type ShapeLimits } from '../../server/request/shape.js';
import { quote } from '../../types/errors.js';
import type { Steps } from './steps.js';

/** The characters that are parsed in one step. */
const PIECE = 8 * 1024;
/** Flattening copies all the text that is open, so it is done only after this many characters. */
const FLATTEN_EVERY = 32 * PIECE;

interface Element {
  /** Attributes and children, by the key that they will have. */
  members: Map<string, unknown[]> | undefined;
  text: string;
}

/**
 * The content of the root element as plain data: `@name` for an attribute, a list for a name that repeats, and
 * `#text` for text beside either. The parser reads no DTD, so nothing is expanded or fetched.
 */
export function* decodeXml(xml: string, limits: ShapeLimits): Steps<unknown> {
  const source = xml.trimStart();
  if (source === '') throw new HttpError(400, 'The body is empty; XML was expected');

  const meter = new ShapeMeter(limits, 'The body');
  const parser = new SaxesParser();
  const open: Element[] = [];
  let root: unknown;
  const addText = (text: string): void => {
    const element = open.at(-1);
    if (element) element.text += flat(text);
  };

  parser.on('error', (cause) => {
    throw new HttpError(400, `Invalid XML at ${quote(cause.message)}`, { cause });
  });
  parser.on('doctype', (doctype) => {
    if (/<!(ENTITY|ATTLIST)/.test(doctype))
      throw new HttpError(400, 'The DOCTYPE declares entities or attributes, which is not allowed');
  });
  parser.on('opentagstart', () => {
    meter.reach(open.push({ members: undefined, text: '' }));
    meter.count(1);
  });
  parser.on('attribute', ({ name, value }) => {
    meter.count(1);
    add(open.at(-1) as Element, `@${name}`, flat(value));
  });
  parser.on('text', addText);
  parser.on('cdata', addText);
  parser.on('closetag', ({ name }) => {
    const value = valueOf(open.pop() as Element);
    const parent = open.at(-1);
    if (parent) add(parent, name, value);
    else root = value;
  });
  for (let at = 0; at < source.length; at += PIECE) {
    parser.write(source.slice(at, at + PIECE));
    // This is the text, comment or DOCTYPE that is still open.
    if (at % FLATTEN_EVERY === 0) flat((parser as unknown as { text: string }).text);
    yield;
  }
  parser.close();
  return source.includes('proto') ? refusePrototypeKeys(root, 'The body') : root;
}

/**
 * The parser appends line ends and other marks one by one, and V8 keeps 32 bytes for each until the string is read.
 * A body of them would take 40 times its size.
 */
function flat(text: string): string {
  /^/.test(text);
  return text;
}

function add(element: Element, key: string, value: unknown): void {
  const values = element.members?.get(key);
  if (values) values.push(value);
  else (element.members ??= new Map()).set(key, [value]);
}

function valueOf({ members, text }: Element): unknown {
  if (!members) return text;
  if (/[^ \t\r\n]/.test(text)) members.set('#text', [text]);
  return Object.fromEntries(
    Array.from(members, ([key, values]) => [key, values.length > 1 ? values : values[0]]),
  );
}
