// Compiled, never run: what a TypeScript user can write, and what the compiler must refuse.
import { createServer as createNodeServer } from 'node:http';

import { Server as SocketIo } from 'socket.io';
import { cors, createServer, Hub, type Handlers, type Middleware } from 'tidewire';
import { attachSocketIo, listen } from 'tidewire/engine';
import { compress } from 'tidewire/middleware';
import { EventEmitter } from 'tidewire/types';
import { developmentCertificate, rwebtransport } from 'tidewire/webtransport';
import { openMessages, type ClientSession } from 'tidewire/webtransport/client';

const app = createServer<{ user: string }>();
const hub = new Hub();
const auth: Middleware<{ user: string }> = (ctx, next) => {
  ctx.state.user = ctx.query.get('user', 'guest');
  return next();
};
app.use(cors({ origin: (origin) => origin === 'https://app.example' }), compress(), auth);

app.get('/users/{id}/files/{path...}', auth, (ctx) => ctx.params.id + ctx.params.path + ctx.state.user);
app.group('/orgs/{org}').post(
  '/{team}',
  (ctx, next) => ctx.params.org && next(),
  (ctx) => ctx.params.org + ctx.params.team,
);
// @ts-expect-error The pattern has no such name.
app.get('/users/{id}', (ctx) => ctx.params.name);
// @ts-expect-error The state has no such key.
app.get('/', (ctx) => ctx.state.role);
// @ts-expect-error Internal members are not in the declarations.
app.get('/', (ctx) => ctx.responder);

const room: Handlers = {
  open: (conn) => hub.subscribe('lobby', conn),
  message: (conn, data) => hub.publish('lobby', data, { except: conn }),
};
app.ws('/live', auth, room).sse('/events', room).ndjson('/lines', room);
app.ws('/rooms/{name}', { open: (conn) => conn.send(conn.params.name + conn.state.user + conn.protocol) });
app.sse('/ticks', { open: (conn) => conn.send('tick', { id: conn.lastEventId }) });
app.get('/own', (ctx) => ctx.upgrade().on('close', (reason) => reason.reconnect));

// @ts-expect-error The event takes a number.
new EventEmitter<{ tick: [number] }>().emit('tick', 'one');

attachSocketIo(new SocketIo(), createNodeServer(), { limits: { maxBufferedAmount: 1e6 } }).emit('hello');
attachSocketIo(new SocketIo(), app);
attachSocketIo(new SocketIo(), app.group('/private', auth));
const engine = listen(0, { cors: { origin: true } });
app.handle('/engine.io/', auth, engine.handler);
engine.on('connection', (session) => {
  hub.subscribe('lobby', session);
  session.on('message', (data) => session.send(data, (transport) => transport.name));
  session.on('close', (reason, description) => reason === 'ping timeout' && description?.kind);
});

app.webTransport('/live', auth, room);
app.webTransport('/rooms/{name}', {
  datagram: (conn, data) => conn.sendDatagram(conn.params.name + data.toString()),
});
await app.listenWebTransport({ ...developmentCertificate(), provider: rwebtransport() });
declare const session: ClientSession;
for await (const data of await openMessages(session)) console.log(data.length);
