import { EventEmitter } from 'node:events';

import { Inbox } from '../support/inbox.js';
import { recorder, serve } from '../support/server.js';

/** A subscriber that is no Connection, shaped as an Engine.IO session is. */
export class Session extends EventEmitter {
  static count = 0;
  id = `session ${Session.count++}`;
  readyState = 'open';
  inbox = new Inbox();
  send = this.inbox.push;

  close() {
    this.readyState = 'closed';
    this.emit('close');
  }
}

export const dataOf = ({ messages }) => messages.map(({ data }) => data);
export const cursorOf = async (hub, topics) => (await hub.read(topics)).cursor;

/** A server whose connections subscribe as they open. */
export async function live(hub, subscribe = (conn) => hub.subscribe('room', conn), options) {
  const { app, url, errors } = await serve(options);
  const events = recorder({ open: (conn, ctx) => events.opened.push(conn) ?? subscribe(conn, ctx) });
  app.ws('/', events.handlers).sse('/', events.handlers).ndjson('/lines', events.handlers);
  return { app, url, errors, ...events };
}
