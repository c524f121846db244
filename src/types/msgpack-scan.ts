/** Told of each array and map, with its level from 1 and its number of keys. It throws to refuse one. */
export type ContainerCheck = (depth: number, keys: number) => void;

const MAX_DEPTH = 256;
/** One byte can stand for an empty map, which takes hundreds in memory. */
const MAX_CONTAINERS = 250_000;
const TIMESTAMP = 0xff;
const UNDEFINED = 0x00;

/** For the tokens from 0xca to 0xd3, floats and integers: the bytes that follow. */
const NUMBER_SIZES = [4, 8, 1, 2, 4, 8, 1, 2, 4, 8];

/**
 * Walks the structure without building it, and throws at what must not reach the decoder: too many or too deep
 * containers, and the extensions with which msgpackr makes errors, patterns and compiled readers.
 */
export function checkMsgpack(bytes: Buffer, check: ContainerCheck = checkDepth): void {
  /** How many values each open container still expects. */
  const open = [1];
  let containers = 0;
  let at = 0;

  const read = (size: number): number => {
    if (at + size > bytes.length) throw new Error('the data ends too early');
    return bytes.readUIntBE((at += size) - size, size);
  };
  const enter = (values: number, keys = 0): void => {
    if (++containers > MAX_CONTAINERS)
      throw new Error(`more arrays and maps than the limit of ${MAX_CONTAINERS}`);
    if (at + values + keys > bytes.length) throw new Error('the data ends too early');
    check(open.push(values + keys) - 1, keys);
  };
  const enterMap = (size: number): void => enter(size, size);
  const skip = (size: number): void => void (at += size);
  const extension = (size: number): void => {
    const type = read(1);
    if (type !== TIMESTAMP && type !== UNDEFINED)
      throw new Error(`the extension type ${type} is not supported`);
    skip(size);
  };

  for (let left = open.pop(); left !== undefined; left = open.pop()) {
    if (left === 0) continue;
    open.push(left - 1);
    const token = read(1);
    if (token < 0x80 || token >= 0xe0) continue;
    if (token < 0x90) enterMap(token - 0x80);
    else if (token < 0xa0) enter(token - 0x90);
    else if (token < 0xc0) skip(token - 0xa0);
    else if (token === 0xc1) throw new Error('the byte 0xc1 is never used');
    else if (token < 0xc4) continue;
    else if (token < 0xc7) skip(read(1 << (token - 0xc4)));
    else if (token < 0xca) extension(read(1 << (token - 0xc7)));
    else if (token < 0xd4) skip(NUMBER_SIZES[token - 0xca] as number);
    else if (token < 0xd9) extension(1 << (token - 0xd4));
    else if (token < 0xdc) skip(read(1 << (token - 0xd9)));
    else if (token < 0xde) enter(read(2 << (token - 0xdc)));
    else enterMap(read(2 << (token - 0xde)));
  }
  if (at !== bytes.length)
    throw new Error(at > bytes.length ? 'the data ends too early' : 'bytes follow the value');
}

function checkDepth(depth: number): void {
  if (depth > MAX_DEPTH) throw new Error(`nested deeper than the limit of ${MAX_DEPTH} levels`);
}
