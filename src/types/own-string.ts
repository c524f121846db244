/** V8 copies a substring that is shorter than this, and makes a longer one a view of its parent. */
const MIN_VIEW_LENGTH = 13;

/**
 * A copy of a string that holds no other string. A string cut from a URL, a header or a body keeps the whole of it in
 * memory, so whatever outlives its request is copied first.
 */
export function ownString(text: string): string {
  if (text.length < MIN_VIEW_LENGTH) return text;
  const encoding = isAscii(text) ? 'latin1' : 'utf16le';
  return Buffer.from(text, encoding).toString(encoding);
}

/** The most memory that the characters of an {@link ownString} take. */
export function stringBytes(text: string): number {
  return isAscii(text) ? text.length : 2 * text.length;
}

function isAscii(text: string): boolean {
  return Buffer.byteLength(text) === text.length;
}
