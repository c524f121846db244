/** What carries a session at the moment. */
export interface Transport {
  readonly name: 'polling' | 'websocket' | 'webtransport';
  /** False straight after a write, and while earlier ones wait. Socket.IO then drops volatile events. */
  readonly writable: boolean;
  readonly readyState: 'open' | 'closing' | 'closed';
}
