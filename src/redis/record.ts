import type { Entry, Position } from '../hub/broker.js';

// Format 1. A record is "t" for text or "b" for bytes, `except` as a JSON string or nothing, a line feed, and the
// payload. On the channel it follows "<epoch> <offset> <offset before> ".
const TEXT = 0x74;
const LINE_FEED = 0x0a;
const LIVE = /^([\w-]{1,64}) (\d{1,16}) (\d{1,16}) [tb]/;
const LIVE_LENGTH = 100;

/** An entry as it is published on its topic's channel. */
export interface LiveEntry extends Entry {
  /** The offset before it. */
  readonly previous: number;
}

export function encodeRecord(data: string | Buffer, except: string | undefined): string | Buffer {
  const line = `${except === undefined ? '' : JSON.stringify(except)}\n`;
  return typeof data === 'string' ? `t${line}${data}` : Buffer.concat([Buffer.from(`b${line}`), data]);
}

export function decodeRecord(
  topic: string,
  { epoch, offset }: Position,
  previous: number,
  record: Buffer,
): LiveEntry {
  const end = record.indexOf(LINE_FEED);
  return {
    epoch,
    offset,
    previous,
    topic,
    data: record[0] === TEXT ? record.toString('utf8', end + 1) : record.subarray(end + 1),
    time: Math.floor(offset / 1000),
    except: end === 1 ? undefined : (JSON.parse(record.toString('utf8', 1, end)) as string),
  };
}

/** `undefined` for what no broker of this format has written. */
export function decodeLive(topic: string, bytes: Buffer): LiveEntry | undefined {
  const match = LIVE.exec(bytes.toString('latin1', 0, LIVE_LENGTH));
  if (!match) return undefined;
  const position = { epoch: match[1] as string, offset: Number(match[2]) };
  try {
    return decodeRecord(topic, position, Number(match[3]), bytes.subarray(match[0].length - 1));
  } catch {
    return undefined;
  }
}
