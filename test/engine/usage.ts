// This file is only compiled.
import type { IncomingMessage, Server as HttpServer } from 'node:http';

import type * as stock from 'engine.io';
import session from 'express-session';
import { Server as SocketIo } from 'socket.io';
import { attach, attachSocketIo, Server, type ServerOptions } from 'tidewire/engine';
import type { WebSocket } from 'ws';

declare const httpServer: HttpServer;
declare const options: stock.ServerOptions & stock.AttachOptions;
declare const request: IncomingMessage;
declare const websocket: WebSocket;

/** An object literal may have no key that its type lacks, so every key of theirs must be one of ours. */
type Missing<Theirs, Ours> = Exclude<keyof Extract<Theirs, object>, keyof Extract<Ours, object>>;
type MissingIn<Name extends keyof stock.ServerOptions> = Missing<
  stock.ServerOptions[Name],
  ServerOptions[Name]
>;
declare const missing:
  | Missing<stock.ServerOptions, ServerOptions>
  | MissingIn<'cookie'>
  | MissingIn<'httpCompression'>
  | MissingIn<'perMessageDeflate'>;
export const none: never = missing;

attach(httpServer, options);
const engine = new Server(options);
engine.use(session({ secret: 'a' }));
engine.use((incoming, response, next) => next(response.hasHeader(incoming.url ?? '')));
engine.prepare(request);
engine.onWebSocket(request, request.socket, websocket);

const io = attachSocketIo(new SocketIo(), httpServer, options);
export const plain: SocketIo = io;
const ours = io.engine as unknown as Server;
export const figures: number[] = [io.engine.clientsCount, ours.stats.queuedBytes];
export const closed: Promise<void> = ours.shutdown({ spread: 1000 });
