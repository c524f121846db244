import { setImmediate as nextTurn } from 'node:timers/promises';

import { recordLatency } from './latencies.js';
import { clientFrame, openMany, openWebSocket } from './sockets.js';

/**
 * Echoes, or broadcasts, on a fixed schedule. A latency counts from when its message was due, so a server or a
 * load that falls behind shows. With no rate it sends as fast as the server answers, which finds the capacity.
 */
export async function connect(port, { connections, broadcast }) {
  const payload = Buffer.alloc(64, 'x');
  const [copies, step] = broadcast ? [connections, 1] : [1, connections];
  let [sent, delivered] = [0, 0];
  let schedule;

  const sockets = await openMany(connections, (client) => {
    let expected = broadcast ? 0 : client;
    return openWebSocket(port, broadcast ? '/subscribe' : '/echo', {
      onMessage(_, bytes, start, end) {
        let number = 0;
        for (let i = 0; i < 7; i++) number |= (bytes[start + i] - 97) << (4 * i);
        if (number !== expected || end - start !== payload.length) throw new Error('Wrong message');
        expected += step;
        delivered++;
        if (schedule) recordLatency(performance.now() - schedule(number));
      },
    });
  });
  const senders = broadcast ? [await openWebSocket(port, '/publish', {})] : sockets;

  function send() {
    for (let i = 0; i < 7; i++) payload[i] = 97 + ((sent >> (4 * i)) & 15);
    senders[sent++ % senders.length].write(clientFrame(payload));
  }

  return async (deadline, rate) => {
    const [start, first] = [performance.now(), sent];
    schedule = rate && ((number) => start + ((number - first) * copies * 1000) / rate);
    const due = (now) =>
      schedule ? schedule(sent) <= now : sent - Math.floor(delivered / copies) < senders.length;
    for (let now = start; now < deadline; now = performance.now()) {
      while (due(now)) send();
      await nextTurn();
    }
    while (delivered < sent * copies) await nextTurn();
    return (sent - first) * copies;
  };
}
