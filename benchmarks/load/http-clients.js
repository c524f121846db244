// Subscribers that speak plain HTTP. Each hands its application's messages to `onMessage`, as a WebSocket would.
import { openSocket } from './sockets.js';

/** A keep-alive connection with one request at a time. Its answer's body goes to the callback. */
export function openHttp(port) {
  let callback;
  const socket = openSocket(port, (bytes, end) => {
    const head = bytes.latin1Slice(0, Math.min(end, 600));
    const start = head.indexOf('\r\n\r\n') + 4;
    const length = Number(/content-length: (\d+)/i.exec(head)?.[1]);
    if (start < 4 || start + length > end) return 0;
    if (!head.startsWith('HTTP/1.1 200') || Number.isNaN(length)) throw new Error(head);
    callback(bytes, start, end);
    return end;
  });
  return (method, path, body, onAnswer) => {
    callback = onAnswer;
    socket.write(
      `${method} ${path} HTTP/1.1\r\nHost: 127.0.0.1\r\n${body && `Content-Length: ${body.length}\r\n`}\r\n${body}`,
    );
  };
}

const hand = (onMessage, text) => onMessage(0x81, Buffer.from(text, 'latin1'), 0, text.length);

export function openLongPoll(port, { onMessage }) {
  return new Promise((resolve) => {
    const request = openHttp(port);
    request('GET', '/poll', '', function take(bytes, start, end) {
      const { messages, cursor } = JSON.parse(bytes.latin1Slice(start, end));
      request('GET', `/poll?after=${cursor}`, '', take);
      for (const { data } of messages) hand(onMessage, data);
      resolve();
    });
  });
}

export function openEventStream(port, { onMessage }) {
  return new Promise((resolve) => {
    let [raw, events, open] = ['', '', false];
    const socket = openSocket(port, (bytes, end) => {
      raw += bytes.latin1Slice(0, end);
      if (!open) {
        if (!raw.includes('\r\n\r\n')) return end;
        if (!raw.startsWith('HTTP/1.1 200')) throw new Error(raw);
        [raw, open] = [raw.slice(raw.indexOf('\r\n\r\n') + 4), true];
        resolve();
      }
      // The line end after a chunk may come only with the next one.
      for (let head; (head = /^(?:\r\n)?([\da-f]+)\r\n/i.exec(raw));) {
        const stop = head[0].length + parseInt(head[1], 16);
        if (stop > raw.length) break;
        events += raw.slice(head[0].length, stop);
        raw = raw.slice(stop);
      }
      const lines = events.split('\n');
      events = lines.pop();
      for (const line of lines) if (line.startsWith('data: ')) hand(onMessage, line.slice(6));
      return end;
    });
    socket.write('GET /events HTTP/1.1\r\nHost: 127.0.0.1\r\nAccept: text/event-stream\r\n\r\n');
  });
}
