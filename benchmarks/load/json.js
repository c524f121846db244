import { openSocket } from './sockets.js';

/** Each keep-alive connection has one request on its way, each for another id. */
export function connect(port, { connections }) {
  let run;
  let nextId = 1_000_000;

  const senders = Array.from({ length: connections }, () => {
    let body;
    const send = () => {
      const id = nextId++;
      body = `\r\n\r\n{"id":"${id}"}`;
      socket.write(
        `GET /users/${id} HTTP/1.1\r\nHost: 127.0.0.1:${port}\r\nAccept: application/json\r\n\r\n`,
        'latin1',
      );
    };
    const socket = openSocket(port, (bytes, end) => {
      if (bytes[end - 1] !== 0x7d) return 0;
      const answer = bytes.latin1Slice(0, end);
      if (!answer.startsWith('HTTP/1.1 200') || !answer.endsWith(body))
        throw new Error(`Wrong answer: ${answer}`);
      run.answers++;
      if (run.open) send();
      else if (--run.active === 0) run.resolve(run.answers);
      return end;
    });
    return send;
  });

  return (deadline) =>
    new Promise((resolve) => {
      run = { open: true, answers: 0, active: connections, resolve };
      setTimeout(() => (run.open = false), deadline - performance.now());
      for (const send of senders) send();
    });
}
