/** The part of a uWebSockets.js WebSocket that is used. Any call after its `close` callback throws. */
export interface NativeSocket {
  /** The sends return {@link SENT} if nothing is left waiting. */
  send(payload: Uint8Array, binary: boolean, compress: boolean): number;
  sendFirstFragment(payload: Uint8Array, binary: boolean, compress: boolean): number;
  sendFragment(payload: Uint8Array, compress: boolean): number;
  sendLastFragment(payload: Uint8Array, compress: boolean): number;
  ping(payload: Uint8Array): number;
  cork(write: () => void): unknown;
  getBufferedAmount(): number;
  subscribe(topic: string): boolean;
  unsubscribe(topic: string): boolean;
  /** Both call the `close` callback before they return. */
  end(code: number, text: Uint8Array): void;
  close(): void;
}

export const SENT = 1;
/** uWebSockets.js gathers this many bytes for one write. */
export const CORK_SIZE = 16 * 1024;
