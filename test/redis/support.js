import { once } from 'node:events';
import { connect, createServer } from 'node:net';

import { cursorOf, Session } from '../hub/support.js';
import { afterTest } from '../support/cleanup.js';
import { Inbox } from '../support/inbox.js';
import { redisBroker } from '../support/redis.js';
import { makeHub } from '../support/server.js';

export const UNAVAILABLE = { code: 'ERR_BROKER_UNAVAILABLE' };
export const GAP = Symbol('gap');
/** With `everysec`, Redis answers before it writes while the disk is busy, so a kill can lose data. */
export const DURABLE = { appendOnly: true, args: ['--appendfsync', 'always'] };

/** A way to a server on which commands take `delay` milliseconds. */
export async function distant({ port }, delay) {
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port, host: '127.0.0.1', noDelay: true });
    near.on('data', (bytes) => setTimeout(() => far.write(bytes), delay).unref());
    far.pipe(near);
    for (const socket of [near, far])
      socket.on('error', () => {}).on('close', () => [near, far].forEach((end) => end.destroy()));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  afterTest(() => void server.close());
  return server.address();
}

/** A hub on a server, a cluster or a proxy. Its errors are in `errors`. */
export function node(server, { history = true, idempotency, ...options } = {}) {
  const errors = new Inbox();
  const hub = makeHub({ history, idempotency, broker: redisBroker(server, options) });
  return Object.assign(hub.on('error', errors.push), { errors });
}

/** A subscriber that has started. Its inbox has the payloads, and `GAP` for each gap. */
export async function follow(hub, topics, after) {
  const session = new Session();
  await hub.subscribe(topics, session, { after, onGap: () => session.inbox.push(GAP) }).ready;
  return session;
}

export async function reaches(hub, state) {
  while (hub.state !== state) await new Promise((resolve) => hub.once('state', resolve));
}

/** Publishes one after the other, and returns the cursor before them and then their ids. */
export async function publishAll(hub, topic, payloads) {
  const ids = [await cursorOf(hub, topic)];
  for (const data of payloads) ids.push(await hub.publish(topic, data));
  return ids;
}

/** All that follows a cursor, with `GAP` for each gap. */
export async function replay(hub, topics, after) {
  const batch = await hub.read(topics, { after });
  const items = [...(batch.gap ? [GAP] : []), ...batch.messages.map(({ data }) => data)];
  return items.length === 0 ? [] : [...items, ...(await replay(hub, topics, batch.cursor))];
}

/** A figure from INFO. */
export async function figure(server, pattern) {
  return Number(pattern.exec(await server.call('info', 'everything'))?.[1] ?? 0);
}
