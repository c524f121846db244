// A client for each protocol that a scenario can name. Each hands its application's messages to `onMessage`.
import { clientFrame, openSocket, openWebSocket } from './sockets.js';

const text = (value) => Buffer.from(value);

function openEngine(port, role, options, socketIo) {
  return new Promise((resolve) => {
    const path = `/${socketIo ? 'socket' : 'engine'}.io/?EIO=4&transport=websocket&role=${role}`;
    const opened = openWebSocket(port, path, {
      ...options,
      onMessage(first, bytes, start, end) {
        if (bytes[start] === 0x34 && bytes[start + 1] === 0x32)
          return options.onMessage(first, bytes, start, end);
        const packet = bytes.latin1Slice(start, end);
        const reply = packet === '2' ? '3' : packet.startsWith('0{') && socketIo ? '40' : undefined;
        if (reply) opened.then((socket) => socket.write(clientFrame(text(reply))));
        else if (/^4?0\{/.test(packet)) resolve(opened);
        else throw new Error(`Unexpected packet: ${packet}`);
      },
    });
  });
}

/** A keep-alive connection with one request at a time. Its answer's body goes to the callback. */
function openHttp(port) {
  let callback;
  const socket = openSocket(port, (bytes, end) => {
    const head = bytes.latin1Slice(0, Math.min(end, 400));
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

/** Only receives. A pong goes out between two polls, on the same connection. */
function openPolling(port, role, { onMessage }) {
  return new Promise((resolve) => {
    const request = openHttp(port);
    let path = `/socket.io/?EIO=4&transport=polling&role=${role}`;
    const poll = () => request('GET', path, '', take);
    function take(bytes, at, end) {
      let reply;
      while (at < end) {
        let stop = at;
        while (stop < end && bytes[stop] !== 0x1e) stop++;
        const start = bytes.latin1Slice(at, Math.min(at + 2, stop));
        if (start === '42') onMessage(0x81, bytes, at, stop);
        else if (start === '40') resolve();
        else reply = start === '2' ? '3' : '40';
        if (start === '0{') path += `&sid=${JSON.parse(bytes.latin1Slice(at + 1, stop)).sid}`;
        at = stop + 1;
      }
      if (reply) request('POST', path, reply, poll);
      else poll();
    }
    poll();
  });
}

export function openClient(port, { protocol, polling }, role, options = {}) {
  if (polling && role === 'subscribe') return openPolling(port, role, options);
  return protocol
    ? openEngine(port, role, options, protocol === 'socket.io')
    : openWebSocket(port, `/${role}`, options);
}

/** The bytes of an application's message: for Socket.IO, an event that holds it. */
export function wrap({ protocol }, payload) {
  return text(protocol ? `42${JSON.stringify(['m', payload])}` : payload);
}
