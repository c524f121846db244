import { parseJson, parseMsgpack } from '../../types/codec.js';
import { toError } from '../../types/errors.js';
import { HttpError } from '../http-error.js';
import { refusePrototypeKeys, ShapeMeter, type ShapeLimits } from './shape.js';

const QUOTE = 0x22;
const COLON = 0x3a;
const BACKSLASH = 0x5c;
const OPEN_ARRAY = 0x5b;
const CLOSE_ARRAY = 0x5d;
const OPEN_OBJECT = 0x7b;
const CLOSE_OBJECT = 0x7d;

/** Text without this cannot spell `__proto__` or `prototype`, not even with escapes. */
const MAY_NAME_PROTOTYPE = /proto|\\u00[67]/;

/** Parses a client's JSON under the limits. @throws An `HttpError` whose message may start with `subject`. */
export function decodeJson(text: string, limits: ShapeLimits, subject: string): unknown {
  if (text.length === 0) throw new HttpError(400, `${subject} is empty; JSON was expected`);
  if (text.length > limits.maxBodyKeys || opensMoreThan(text, limits.maxBodyDepth))
    measureJson(text, new ShapeMeter(limits, subject));
  let value: unknown;
  try {
    value = parseJson(text);
  } catch (error) {
    throw refusal(toError(error));
  }
  return MAY_NAME_PROTOTYPE.test(text) ? refusePrototypeKeys(value, subject) : value;
}

/** As {@link decodeJson}, for MessagePack. */
export function decodeMsgpack(bytes: Buffer, limits: ShapeLimits, subject: string): unknown {
  if (bytes.length === 0) throw new HttpError(400, `${subject} is empty; MessagePack was expected`);
  const meter = new ShapeMeter(limits, subject);
  let value: unknown;
  try {
    value = parseMsgpack(bytes, (depth, keys) => {
      meter.reach(depth);
      meter.count(1 + keys);
    });
  } catch (error) {
    throw refusal(toError(error));
  }
  return refusePrototypeKeys(value, subject);
}

function refusal(error: Error): HttpError {
  return error.cause instanceof HttpError ? error.cause : new HttpError(400, error.message, { cause: error });
}

/** Most bodies have too few brackets to be too deep, and are spared the walk. */
function opensMoreThan(text: string, count: number): boolean {
  if (text.length <= count) return false;
  let left = count;
  for (const bracket of '{[') {
    for (let at = text.indexOf(bracket); at >= 0; at = text.indexOf(bracket, at + 1))
      if (--left < 0) return true;
  }
  return false;
}

/** Walks the text without building anything. Whether it is well-formed is left to the parser. */
function measureJson(text: string, meter: ShapeMeter): void {
  let depth = 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) {
      at = endOfString(text, at);
    } else if (code === COLON) {
      meter.count(1);
    } else if (code === OPEN_OBJECT || code === OPEN_ARRAY) {
      meter.reach(++depth);
      meter.count(1);
    } else if (code === CLOSE_OBJECT || code === CLOSE_ARRAY) {
      depth--;
    }
  }
}

function endOfString(text: string, start: number): number {
  for (let at = text.indexOf('"', start + 1); at >= 0; at = text.indexOf('"', at + 1)) {
    let before = at - 1;
    while (text.charCodeAt(before) === BACKSLASH) before--;
    if ((at - before) % 2 === 1) return at;
  }
  return text.length;
}
