import { addExtension } from 'msgpackr';

import { fromMsgpack, parseJson, toMsgpack, wrongShape } from './codec.js';
import { GrowableBuffer } from './growable-buffer.js';

/** A {@link GrowableBuffer} of binary data: base64 in JSON, `bin` in MessagePack. */
export class BytesBuffer extends GrowableBuffer {
  static fromJSON(json: string): BytesBuffer {
    const text = parseJson(json);
    // Node's decoder skips what is not base64, which would lose data silently.
    if (typeof text !== 'string' || !/^[\w+/-]*={0,2}$/.test(text))
      throw wrongShape('BytesBuffer', 'base64 text');
    return new BytesBuffer(Buffer.from(text, 'base64'));
  }

  static fromMsgpack(bytes: Uint8Array): BytesBuffer {
    const value = fromMsgpack(bytes);
    if (!(value instanceof Uint8Array)) throw wrongShape('BytesBuffer', 'binary');
    return new BytesBuffer(value);
  }

  toJSON(): string {
    return this.toString('base64');
  }

  toMsgpack(): Buffer {
    return toMsgpack(this.bytes());
  }
}

// Inside another value msgpackr would use `toJSON`, and write base64.
addExtension({ Class: BytesBuffer, write: (buffer: BytesBuffer) => buffer.bytes() });

/** A {@link GrowableBuffer} of UTF-8 text: a string in JSON and in MessagePack. */
export class StringBuffer extends GrowableBuffer {
  static fromJSON(json: string): StringBuffer {
    return new StringBuffer(textOf(parseJson(json)));
  }

  static fromMsgpack(bytes: Uint8Array): StringBuffer {
    return new StringBuffer(textOf(fromMsgpack(bytes)));
  }

  toJSON(): string {
    return this.toString();
  }

  toMsgpack(): Buffer {
    return toMsgpack(this.toString());
  }
}

function textOf(value: unknown): string {
  if (typeof value !== 'string') throw wrongShape('StringBuffer', 'a string');
  return value;
}
