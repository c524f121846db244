import { constants, inflateRawSync } from 'node:zlib';

import { openBystander } from './bystander.js';
import { openClient, openPublisher, wrap } from './clients.js';
import { openMany, same } from './sockets.js';

/** JSON with changing figures, like a price feed. No two messages are alike. */
function makePayload(sequence, size) {
  let text = `{"seq":${sequence},"ticks":[`;
  for (let n = sequence * 7919 + 1; text.length < size;) {
    n = (n * 48271) % 2147483647;
    text += `{"symbol":"S${n % 500}","price":${(n % 99991) / 100},"side":"${n & 1 ? 'buy' : 'sell'}"},`;
  }
  return text.slice(0, size);
}

/** In each round a publisher sends `burst` messages to each topic. The next round starts when every subscriber has them all. */
export async function connect(port, scenario) {
  const { connections, size, burst, deflate = false, topics = 1 } = scenario;
  const topicOf = (index) => (topics > 1 ? String(index % topics).padStart(4, '0') : '');
  let round;
  let sequence = 0;

  function check(index, first, bytes, start, end) {
    const message = round.messages[index - round.base];
    if (!message || first !== (deflate ? 0xc1 : 0x81)) throw new Error('Unexpected frame');
    // Compressed bytes that were inflated and checked once need only be compared afterwards.
    if (message.verified && same(message.verified, bytes, start, end)) return;
    const wire = Buffer.from(bytes.subarray(start, end));
    if (!(deflate ? inflate(wire, message) : wire).equals(message.payload)) throw new Error('Wrong message');
    message.verified = wire;
  }

  // A server that keeps its compression context refers back to earlier messages.
  function inflate(wire, { dictionary }) {
    return inflateRawSync(Buffer.concat([wire, Buffer.from([0, 0, 255, 255])]), {
      dictionary,
      finishFlush: constants.Z_SYNC_FLUSH,
    });
  }

  await openMany(connections, (client) => {
    let received = 0;
    return openClient(port, scenario, 'subscribe', {
      deflate,
      topic: topicOf(client),
      onMessage(first, bytes, start, end) {
        check(received++ * topics + (client % topics), first, bytes, start, end);
        if (--round.missing === 0) round.resolve();
      },
    });
  });
  const publish = await openPublisher(port, scenario);
  const knock = scenario.bystander ? await openBystander(port) : undefined;

  let history = Buffer.alloc(1);
  function nextMessage() {
    const text = (topicOf(sequence) + makePayload(sequence++, size)).slice(0, size);
    const message = { payload: wrap(scenario, text), dictionary: history };
    if (deflate) history = Buffer.concat([history.subarray(-32768), message.payload]);
    return message;
  }

  return async (deadline) => {
    let deliveries = 0;
    while (performance.now() < deadline) {
      await new Promise((resolve) => {
        round = {
          base: sequence,
          messages: Array.from({ length: burst * topics }, nextMessage),
          missing: burst * connections,
          resolve,
        };
        publish(round.messages.map(({ payload }) => payload));
        knock?.();
      });
      deliveries += burst * connections;
    }
    return deliveries;
  };
}
