import { closeReason } from '../close-reasons.js';
import { Connection, type AnyParams, type AnyState, type ConnectionInit } from '../connection.js';
import { Frame } from '../message.js';
import { buildFrame, PING, PONG } from './frames.js';

const ping = new Frame(Buffer.from([PING, 0]));

/** @internal */
export function pongFor(payload: Buffer): Frame {
  return new Frame(buildFrame(PONG, payload, payload.length));
}

/** A WebSocket. Pings are answered and sent for you. */
export class WebSocketConn<Params = AnyParams, State = AnyState> extends Connection<Params, State> {
  /** The subprotocol that was agreed on, or `''`. */
  readonly protocol: string;
  #heard = false;
  #pinged = false;

  /** @internal */
  constructor(init: ConnectionInit, protocol: string) {
    super(init);
    this.protocol = protocol;
  }

  get transport(): 'websocket' {
    return 'websocket';
  }

  /** @internal */
  override heard(): void {
    this.#heard = true;
  }

  /** @internal Pongs count against the cap, which bounds a flood of pings from a peer that does not read. */
  pinged(payload: Buffer): void {
    this.control(pongFor(payload));
  }

  /** @internal */
  protected beat(): void {
    const { heartbeatInterval, heartbeatTimeout } = this.host.limits;
    const heard = this.#heard;
    this.#heard = false;
    if (!this.#pinged) {
      this.#pinged = !heard && !this.outbox.congested;
      this.host.wheel.set(this, this.#pinged ? heartbeatTimeout : heartbeatInterval);
      if (this.#pinged) this.control(ping);
    } else if (heard || this.isPaused || this.outbox.congested) {
      // A paused socket cannot show its pong. Behind a queue, the deadline for writes applies instead.
      this.#pinged = false;
      this.host.wheel.set(this, Math.max(heartbeatInterval - heartbeatTimeout, 0));
    } else {
      this.stalled(
        closeReason('heartbeat-timeout', `no answer in heartbeatTimeout of ${heartbeatTimeout} ms`),
      );
    }
  }
}
