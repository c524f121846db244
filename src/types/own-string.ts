/** V8 copies a substring that is shorter than this, and makes a longer one a view of its parent. */
const MIN_VIEW_LENGTH = 13;
/** One such character makes V8 keep two bytes for each. On a string with one byte for each, the test takes no time. */
const WIDE = /[\u0100-\uffff]/;

/**
 * A copy of a string that holds no other string. A string cut from a URL, a header or a body keeps the whole of it in
 * memory, so whatever outlives its request is copied first.
 */
export function ownString(text: string): string {
  if (text.length < MIN_VIEW_LENGTH) return text;
  const encoding = WIDE.test(text) ? 'utf16le' : 'latin1';
  return Buffer.from(text, encoding).toString(encoding);
}

/** The most memory that the characters of an {@link ownString} take. */
export function stringBytes(text: string): number {
  return WIDE.test(text) ? 2 * text.length : text.length;
}
