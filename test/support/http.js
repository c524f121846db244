import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { connect } from 'node:net';
import { buffer } from 'node:stream/consumers';

import { afterTest } from './cleanup.js';

/** Sends a request, and resolves at the answer's head. The path goes out exactly as given. */
export async function open(base, path, { body, http2: h2, ca, ...options } = {}) {
  if (h2) {
    const session = http2.connect(base, { ca }).on('error', () => {});
    afterTest(() => session.destroy());
    const stream = session.request(
      { ':path': path, ':method': options.method ?? 'GET', ...options.headers },
      { endStream: body === undefined },
    );
    if (body !== undefined) stream.end(body);
    const [headers] = await once(stream, 'response');
    return Object.assign(
      stream.on('error', () => {}),
      { statusCode: headers[':status'], headers },
    );
  }
  const outgoing = (base.startsWith('https') ? https : http).request(base, {
    path,
    agent: false,
    ca,
    ...options,
  });
  afterTest(() => outgoing.destroy());
  outgoing.on('error', () => {}).end(body);
  const [response] = await once(outgoing, 'response');
  return response.on('error', () => {});
}

export async function request(base, path, options) {
  const response = await open(base, path, options);
  const bytes = await buffer(response);
  const text = bytes.toString();
  return {
    status: response.statusCode,
    headers: response.headers,
    bytes,
    text,
    get json() {
      return JSON.parse(text);
    },
  };
}

/** A bare socket. `until(pattern)` resolves to all that has come in once it matches; `ended` once it closes. */
export async function rawSocket(port, text) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true }).on('error', () => {});
  afterTest(() => socket.destroy());
  let received = '';
  socket.on('data', (chunk) => (received += chunk.toString('latin1')));
  socket.ended = new Promise((resolve) => socket.on('close', () => resolve(received)));
  socket.until = async (pattern) => {
    while (!(typeof pattern === 'string' ? received.includes(pattern) : pattern.test(received)))
      await once(socket, 'data');
    return received;
  };
  await once(socket, 'connect');
  if (text) socket.write(text, 'latin1');
  return socket;
}
