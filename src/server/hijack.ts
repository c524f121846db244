import type { Socket } from 'node:net';

import { quote, TidewireError } from '../types/errors.js';
import { HttpError } from './http-error.js';
import type { AnyContext } from './routing/compose.js';

export function hijack(ctx: AnyContext): Socket {
  const { exchange, responder } = ctx;
  responder.requireOpen();
  if (ctx.runtime.closing)
    throw new HttpError(503, 'The server is shutting down', { headers: { 'retry-after': '1' } });
  // Whoever speaks WebSocket on the socket would otherwise do so with any page.
  if (ctx.isUpgrade && ctx.crossOrigin && !ctx.originAllowed)
    throw new HttpError(
      403,
      `The origin ${quote(ctx.header('origin') ?? '')} may not connect here. Allow it with cors()`,
    );
  const hasBody = Number(ctx.header('content-length')) > 0 || ctx.header('transfer-encoding') !== undefined;
  // The HTTP parser holds an unknown part of such a body, which would be lost.
  if (hasBody && !exchange.body().readableEnded)
    throw new TidewireError(
      'ERR_UNSUPPORTED',
      'hijack cannot take a socket in mid-request: read the body first',
    );

  const socket = exchange.takeSocket?.();
  if (!socket) {
    throw new TidewireError(
      'ERR_UNSUPPORTED',
      "hijack needs a request with a socket to itself: HTTP/1, not pipelined, on Node's back end",
    );
  }
  if (ctx.isUpgrade) responder.status ||= 101;
  responder.hijack();
  // Or a socket whose client has gone would stay until the server closes.
  socket.allowHalfOpen = false;
  return socket;
}
