import { once } from 'node:events';
import {
  createServer as createHttpServer,
  type IncomingMessage,
  type Server,
  type ServerResponse,
} from 'node:http';
import { createSecureServer, type Http2ServerResponse, type ServerHttp2Session } from 'node:http2';
import { createServer as createHttpsServer } from 'node:https';
import { Server as NetServer, type AddressInfo, type Socket } from 'node:net';
import type { TlsOptions, TLSSocket } from 'node:tls';

import { WRITE_SIZE } from '../../transport/limits.js';
import { MAX_DELAY } from '../../types/checks.js';
import { addressAt, type Address, type BackendHost, type Listener, type ListenOptions } from '../backend.js';
import type { Limits } from '../options.js';
import { tlsOptions } from '../tls-options.js';
import { AnswerQueue } from './answer-queue.js';
import { exchangeFor } from './http2-exchange.js';
import { Http2Sessions } from './http2-sessions.js';
import { refuseConnect, refuseExpectation, refuseUnparsed } from './refusals.js';
import { IdleSockets, isBusy } from './sockets.js';
import { declineEarly, declineUpgrade, isWebSocketHandshake, UpgradeExchange } from './upgrade-exchange.js';

/** Enough for the clients that reconnect together after a restart. The kernel may lower it. */
const BACKLOG = 4096;

export async function listen(
  host: BackendHost,
  options: ListenOptions,
): Promise<{ listener: Listener; address: Address }> {
  const tls = await tlsOptions(options);
  const server = createNodeServer(host.limits, tls, options.http2 ?? true);
  const listener = new NodeListener(server, host, tls !== undefined);
  server.listen({ port: options.port ?? 0, host: options.host ?? '127.0.0.1', backlog: BACKLOG });
  await once(server, 'listening');
  server.on('error', (error) => host.report(error));

  const { address, port } = server.address() as AddressInfo;
  return { listener, address: addressAt(address, port, tls !== undefined) };
}

function createNodeServer(limits: Limits, tls: TlsOptions | undefined, http2: boolean): Server {
  const { headersTimeout, bodyTimeout, maxHeaderSize, maxStreams } = limits;
  const secure = { handshakeTimeout: headersTimeout, noDelay: true, ...tls };
  // In megabytes. Node's 10 would have it reset new streams while a few dozen answers wait to be read.
  const maxSessionMemory = 10 + Math.ceil((maxStreams * WRITE_SIZE) / 1e6);
  const settings = { maxConcurrentStreams: maxStreams, maxHeaderListSize: maxHeaderSize };
  const server = !tls
    ? createHttpServer()
    : http2
      ? createSecureServer({ ...secure, allowHTTP1: true, settings, maxSessionMemory })
      : createHttpsServer(secure);
  // As properties, because the HTTP/2 server takes no options for its HTTP/1 side.
  return Object.assign(server as Server, {
    headersTimeout,
    // IdleSockets sees to that.
    keepAliveTimeout: 0,
    maxHeaderSize,
    // For a body that no handler reads. One that is read has its own deadline, which comes first.
    requestTimeout: Math.min(headersTimeout + bodyTimeout, MAX_DELAY),
    connectionsCheckingInterval: Math.min(Math.ceil(headersTimeout / 4), 5000),
    // A client that has only finished sending still gets its response. See half-close.ts.
    httpAllowHalfOpen: true,
    // The router answers that, with a body that says why.
    requireHostHeader: false,
  });
}

class NodeListener implements Listener {
  stopping = false;
  readonly own = true;
  readonly answers: AnswerQueue | undefined;
  readonly #server: Server;
  readonly #sessions: Http2Sessions;
  /** Under TLS: the TCP sockets, which include those still in their handshake. */
  readonly #sockets = new Set<Socket>();
  readonly #idle: IdleSockets;
  #closed: Promise<unknown> | undefined;

  constructor(server: Server, host: BackendHost, secure: boolean) {
    const idle = (this.#idle = new IdleSockets(host.wheel, host.limits.keepAliveTimeout));
    this.#server = server;
    this.#sessions = new Http2Sessions(host.limits.keepAliveTimeout);
    this.answers = secure ? undefined : new AnswerQueue(host.batchWrites);
    server.on(secure ? 'secureConnection' : 'connection', (socket: Socket) => {
      if ((socket as Partial<TLSSocket>).alpnProtocol === 'h2') return;
      // Under TLS too, a client of HTTP/1 may finish sending before its response.
      socket.allowHalfOpen = true;
      idle.add(socket);
    });
    let expectsContinue: IncomingMessage | undefined;
    server.on('request', (request: IncomingMessage, response: ServerResponse) => {
      const exchange = exchangeFor(request, response, this);
      host.serve(request === expectsContinue ? exchange.expectingContinue() : exchange);
    });
    // Listening keeps Node from sending the 100. Tracers see only the `request` event.
    server.on('checkContinue', (request: IncomingMessage, response: ServerResponse) => {
      expectsContinue = request;
      server.emit('request', request, response);
      expectsContinue = undefined;
    });
    declineEarly(server, () => true);
    server.on('upgrade', (request: IncomingMessage, socket: Socket, head: Buffer) => {
      // An answer to an earlier request on this socket must come first, or the socket cannot be handed over.
      this.answers?.flush();
      idle.forget(socket);
      if (isBusy(socket)) socket.destroy();
      else if (!isWebSocketHandshake(request)) declineUpgrade(server, request, socket, head);
      else host.serve(new UpgradeExchange(request, socket, head, this).adopt());
    });
    server.on('clientError', (error: NodeJS.ErrnoException, socket: Socket) => {
      this.answers?.flush();
      refuseUnparsed(socket, error, host.limits);
    });
    server.on('checkExpectation', refuseExpectation);
    server.on('connect', (_: IncomingMessage, tunnel: Socket | Http2ServerResponse) => {
      this.answers?.flush();
      refuseConnect(tunnel);
    });
    if (!secure) return;

    const sockets = this.#sockets;
    function forget(this: Socket): void {
      sockets.delete(this);
    }
    server.on('connection', (socket: Socket) => sockets.add(socket.on('close', forget)));
    server.on('session', (session: ServerHttp2Session) => this.#sessions.add(session));
  }

  async stop(): Promise<void> {
    this.stopping = true;
    this.answers?.flush();
    // The HTTP server's own `close` would also destroy connections whose answer is ended but not yet sent.
    this.#closed = new Promise((resolve) => NetServer.prototype.close.call(this.#server, resolve));
    await this.#sessions.close();
  }

  async destroy(): Promise<void> {
    this.#server.close();
    this.#idle.destroyAll();
    this.#sessions.destroy();
    for (const socket of this.#sockets) socket.destroy();
    await this.#closed;
  }
}
