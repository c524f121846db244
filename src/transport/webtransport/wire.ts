import { Frame, type Wire } from '../message.js';
import { frameHeader } from './framing.js';

export const webTransportWire: Wire = {
  encode(message) {
    const { data } = message;
    const length = Buffer.byteLength(data);
    if (typeof data === 'string' && length < 126 && length === data.length) {
      return new Frame(String.fromCharCode(length) + data, message);
    }
    const header = frameHeader(length, typeof data !== 'string');
    const frame = Buffer.allocUnsafe(header.length + length);
    frame.set(header);
    if (typeof data === 'string') frame.write(data, header.length);
    else frame.set(data, header.length);
    return new Frame(frame, message);
  },
};
