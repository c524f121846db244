// The forwarder's part in a poll or a post.

import { HttpError } from '../../server/http-error.js';
import type { Limits } from '../../server/options.js';
import type { AnyContext } from '../../server/routing/compose.js';
import { closeReason } from '../../transport/close-reasons.js';
import { WRITE_SIZE } from '../../transport/limits.js';
import { toError } from '../../types/errors.js';
import type { Inquiry } from './inquiry.js';
import { noteOf, type Note } from './notes.js';

export interface RequestTerms {
  limits: Limits;
  /** Adds the engine's headers to an answer that is about to go out. */
  decorate: (ctx: AnyContext) => void;
  draining: () => boolean;
}

export async function forwardRequest(ctx: AnyContext, inquiry: Inquiry, terms: RequestTerms): Promise<void> {
  const { tunnel } = inquiry;
  let answered = false;
  ctx.onCleanup(() => {
    const { failure } = ctx.responder;
    if (answered && !failure) tunnel.close({ is: 'delivered' });
    else tunnel.cut(closeReason('connection-lost', 'poll connection closed prematurely'));
    if (failure) inquiry.fail(failure);
  });
  if (ctx.method === 'POST') void sendBody(ctx, inquiry, terms.limits);

  try {
    const head = (await inquiry.next()) as Extract<Note, { is: 'answer' }>;
    const headers = new Map<string, string>();
    for (let at = 0; at < head.headers.length; at += 2)
      headers.set(head.headers[at] as string, head.headers[at + 1] as string);
    const size = Number(headers.get('content-length'));
    // The owner's shutdown is no reason to give up a connection to this node.
    if (!terms.draining()) headers.delete('connection');

    const whole = size <= WRITE_SIZE ? ((await inquiry.next()) as Buffer) : undefined;
    terms.decorate(ctx);
    ctx.status = head.status;
    answered = true;
    if (whole) {
      headers.delete('content-length');
      ctx.responder.sendShared(whole, [...headers]);
    } else {
      for (const [name, value] of headers)
        if (!ctx.responseHeaders.has(name)) ctx.responseHeaders.set(name, value);
      await ctx.responder.stream(pieces(inquiry, size));
    }
  } catch (error) {
    // An error may get an answer too, but not the one with the packets in it.
    answered = false;
    ctx.responseHeaders.delete('content-encoding');
    if (inquiry.dropped) ctx.responder.abort(toError(error));
    else if (!ctx.done) throw error;
  }
}

/** The owner sends more only as the client reads. */
async function* pieces(inquiry: Inquiry, size: number): AsyncGenerator<Buffer> {
  for (let left = size; left > 0;) {
    const piece = (await inquiry.next()) as Buffer;
    left -= piece.length;
    yield piece;
    inquiry.tunnel.credit(piece.length);
  }
}

/** Reads the body under the engine's limits, so that one which breaks them never enters the broker. */
async function sendBody(ctx: AnyContext, inquiry: Inquiry, limits: Limits): Promise<void> {
  const { tunnel } = inquiry;
  let toldAt = -Infinity;
  ctx.maxBodySize = limits.maxBodySize;
  ctx.bodyTimeout = limits.bodyTimeout;
  try {
    const body = ctx.bytes();
    ctx.body.on('data', () => {
      if (performance.now() - toldAt < limits.heartbeatTimeout / 4) return;
      toldAt = performance.now();
      tunnel.send({ is: 'heard' });
    });
    tunnel.write(await body);
    tunnel.send({ is: 'posted' });
  } catch (error) {
    // The owner closes the session for it, and sends it back.
    if (error instanceof HttpError) tunnel.send(noteOf(error));
    else inquiry.fail(toError(error));
  }
}
