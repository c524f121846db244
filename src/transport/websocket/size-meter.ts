/**
 * Follows the length fields of incoming frames, because `ws` refuses a message over the limit without
 * telling its size. It validates nothing and reads no payload.
 */
export class SizeMeter {
  /** The bytes declared so far for the current message. It stops at the first that is over the limit. */
  declared = 0;
  /** How far into the next chunk the next header starts. */
  #skip = 0;
  /** The start of a header that a chunk ended in. */
  #partial: Buffer | undefined;

  scan(input: Buffer, limit: number): void {
    const chunk = this.#partial ? Buffer.concat([this.#partial, input]) : input;
    this.#partial = undefined;
    let at = this.#skip;
    while (at < chunk.length && this.declared <= limit) {
      const short = (chunk[at + 1] ?? 0) & 0x7f;
      const header = short < 126 ? 2 : short === 126 ? 4 : 10;
      if (at + header > chunk.length) {
        this.#partial = Buffer.from(chunk.subarray(at));
        at = chunk.length;
        break;
      }
      const length =
        header === 2
          ? short
          : header === 4
            ? chunk.readUInt16BE(at + 2)
            : Number(chunk.readBigUInt64BE(at + 2));
      const opcode = (chunk[at] as number) & 0x0f;
      if (opcode === 0) this.declared += length;
      else if (opcode < 8) this.declared = length;
      // A client's frame always has the four bytes of a mask.
      at += header + 4 + length;
    }
    this.#skip = Math.max(at - chunk.length, 0);
  }
}
