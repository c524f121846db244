import { Hub } from 'tidewire';
import { RedisBroker } from 'tidewire/redis';

const IN_FLIGHT = 16;

/** `followers` hubs follow one topic. A round is a few publishes of 64 bytes, and ends when all hubs have them. */
export async function connect(port, { followers }) {
  const hubs = Array.from(
    { length: followers },
    () => new Hub({ history: true, broker: new RedisBroker({ url: `redis://127.0.0.1:${port}` }) }),
  );
  const text = (number) => String(number).padEnd(64, 'x');
  let [sent, round] = [0, undefined];
  for (const hub of hubs) {
    let received = 0;
    const send = (data) => {
      if (data !== text(received++)) process.exit(1);
      if (--round.missing === 0) round.resolve();
    };
    await hub.subscribe('all', { id: 'follower', send, on() {}, off() {}, close: () => process.exit(1) })
      .ready;
  }
  return async (deadline) => {
    const first = sent;
    while (performance.now() < deadline) {
      await new Promise((resolve) => {
        round = { missing: IN_FLIGHT * followers, resolve };
        for (let i = 0; i < IN_FLIGHT; i++) hubs[0].publish('all', text(sent++));
      });
    }
    return sent - first;
  };
}
