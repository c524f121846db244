import { once } from 'node:events';

import { WebSocketServer } from 'tidewire/ws';
import { WebSocket as Client } from 'ws';

import { afterTest } from '../support/cleanup.js';
import { Inbox } from '../support/inbox.js';

export const urlOf = (server) => `ws://127.0.0.1:${server.address().port}`;

/** A server on a port of its own, which ends with the test. */
export async function serve(options) {
  const wss = new WebSocketServer({ port: 0, host: '127.0.0.1', ...options });
  afterTest(() => {
    for (const socket of wss.clients ?? []) socket.terminate();
    return new Promise((resolve) => wss.close(resolve));
  });
  await once(wss, 'listening');
  return wss;
}

/** A client of `ws` itself. Its `inbox` gets each message as `[data, isBinary]`. */
export function dial(url, ...rest) {
  const client = Object.assign(new Client(url, ...rest), { inbox: new Inbox() });
  client.on('message', (...message) => client.inbox.push(message)).on('error', () => {});
  afterTest(() => client.terminate());
  return client;
}

export async function join(wss, ...rest) {
  const client = dial(urlOf(wss), ...rest);
  const [[socket, request]] = await Promise.all([once(wss, 'connection'), once(client, 'open')]);
  return { wss, socket, request, client };
}

export const pair = async (options, ...rest) => join(await serve(options), ...rest);

/** Resolves with the response to a handshake that is refused. */
export const refusal = async (...args) => (await once(dial(...args), 'unexpected-response'))[1];

/** Unlike `once`, this adds no `error` listener. */
export const closed = (socket) =>
  new Promise((resolve) => socket.once('close', (code, reason) => resolve([code, String(reason)])));
