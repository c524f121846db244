// One client for each transport, all of one shape: `messages`, `closed`, `stall`, `flow` and `drop`.
import assert from 'node:assert/strict';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';

import { createParser } from 'eventsource-parser';

// By its path, because Bun puts a module of its own in the place of `ws`.
import { WebSocket } from '../../node_modules/ws/wrapper.mjs';
import { afterTest } from './cleanup.js';
import { open, rawSocket } from './http.js';
import { deferred, Inbox } from './inbox.js';

/** Rejects with the status, headers and body of a refusal. */
export async function websocket(base, path, { protocols, ...options } = {}) {
  const socket = new WebSocket(base.replace('http', 'ws') + path, protocols, { maxPayload: 0, ...options });
  afterTest(() => socket.terminate());
  const [messages, closed] = [new Inbox(), deferred()];
  let response;
  socket.on('upgrade', (upgrade) => (response = upgrade));
  socket.on('message', (data, binary) => messages.push(binary ? data : data.toString()));
  socket.on('close', (code, reason) => closed.resolve({ code, message: reason.toString() }));
  await new Promise((resolve, reject) => {
    socket.on('open', resolve).on('error', reject);
    socket.on('unexpected-response', async (_, refusal) => {
      const body = await text(refusal);
      reject(Object.assign(new Error(body), { status: refusal.statusCode, headers: refusal.headers }));
    });
  });
  const { headers, socket: tcp } = response;
  return {
    socket,
    tcp,
    headers,
    messages,
    closed,
    stall: () => socket.pause(),
    flow: () => socket.resume(),
    drop: () => socket.terminate(),
  };
}

async function stream(base, path, accept, options, read) {
  const response = await open(base, path, { ...options, headers: { accept, ...options?.headers } });
  const { statusCode: status, headers } = response;
  if (status !== 200) throw Object.assign(new Error(await text(response)), { status, headers });
  const client = {
    response,
    headers,
    messages: new Inbox(),
    closed: deferred(),
    stall: () => response.pause(),
    flow: () => response.resume(),
    drop: () => response.destroy(),
  };
  response.on('close', () => client.closed.resolve(client.farewell ?? {}));
  read(client, response);
  return client;
}

/** `events` has every event; `messages` has the data of those that carry a payload. */
export function sse(base, path, options) {
  return stream(base, path, 'text/event-stream', options, (client, response) => {
    client.events = new Inbox();
    const parser = createParser({
      onEvent({ id, event, data }) {
        client.events.push({ id, event, data });
        if (event === 'close') client.farewell = JSON.parse(data);
        else client.messages.push(event === 'binary' ? Buffer.from(data, 'base64') : data);
      },
    });
    response.setEncoding('utf8').on('data', (chunk) => parser.feed(chunk));
  });
}

export function ndjson(base, path, options) {
  return stream(base, path, 'application/x-ndjson', options, (client, response) => {
    createInterface({ input: response })
      .on('error', () => {})
      .on('line', (line) => {
        // A stream that was cut off can end within a line, and one that was closed, after a keep-alive.
        if (response.destroyed || (response.readableEnded && line.trim() === '')) return;
        const value = JSON.parse(line);
        if (value.close) return void (client.farewell = value.close);
        const binary = value.encoding === 'base64' && !value.id;
        client.messages.push(
          typeof value === 'string' ? value : binary ? Buffer.from(value.data, 'base64') : line.trim(),
        );
      });
  });
}

export function handshake(path, extra = '') {
  const key = Buffer.alloc(16).toString('base64');
  return `GET ${path} HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${key}\r\n${extra}\r\n`;
}

/** A WebSocket on a bare socket, which answers nothing by itself. */
export async function rawWebSocket(port, path, extra) {
  const socket = await rawSocket(port, handshake(path, extra));
  assert.match(await socket.until('\r\n\r\n'), /^HTTP\/1.1 101/);
  return socket;
}

/** A client's frame, with a mask of zeros. `length` may promise more than `payload` holds. */
export function frame(first, payload = '', length = Buffer.byteLength(payload)) {
  const header = Buffer.alloc(length < 126 ? 6 : length < 65536 ? 8 : 14);
  header[0] = first;
  header[1] = 0x80 | (length < 126 ? length : length < 65536 ? 126 : 127);
  if (header.length === 8) header.writeUInt16BE(length, 2);
  if (header.length === 14) header.writeBigUInt64BE(BigInt(length), 2);
  return Buffer.concat([header, Buffer.from(payload)]);
}
