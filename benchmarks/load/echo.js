import { openClient, wrap } from './clients.js';
import { openMany, same, writeFrame } from './sockets.js';

/** Each connection keeps `inFlight` text messages on their way. No two messages are alike. */
export async function connect(port, scenario) {
  const { connections, size, inFlight } = scenario;
  const payload = wrap(scenario, 'x'.repeat(size));
  const at = payload.indexOf('x');
  const stamp = (client, sequence) => {
    for (let i = 0; i < 4; i++) payload[at + i] = 97 + ((client >> (4 * i)) & 15);
    for (let i = 0; i < 7; i++) payload[at + 4 + i] = 97 + ((sequence >> (4 * i)) & 15);
    return payload;
  };
  let run;

  const fillers = await openMany(connections, async (client) => {
    let sent = 0;
    let received = 0;
    const fill = () => {
      const count = run?.open ? inFlight - (sent - received) : 0;
      if (count === 0) return;
      const frames = Buffer.allocUnsafe(count * (payload.length + 14));
      let end = 0;
      for (let i = 0; i < count; i++) end = writeFrame(frames, end, stamp(client, sent++));
      run.sent += count;
      socket.write(frames.subarray(0, end));
    };
    const socket = await openClient(port, scenario, 'echo', {
      onMessage(first, bytes, start, end) {
        if (first !== 0x81 || !same(stamp(client, received++), bytes, start, end))
          throw new Error('Wrong echo');
        if (++run.received === run.sent && !run.open) run.resolve(run.received);
      },
      onRead: fill,
    });
    return fill;
  });

  return (deadline) =>
    new Promise((resolve) => {
      run = { open: true, sent: 0, received: 0, resolve };
      setTimeout(() => (run.open = false), deadline - performance.now());
      for (const fill of fillers) fill();
    });
}
