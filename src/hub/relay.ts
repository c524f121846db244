/** Neither of these may throw. */
export interface RelayListener {
  message(data: Buffer): void;
  /** The link to the other processes broke, so messages may have been lost. Listening goes on once it is back. */
  interrupted(error: Error): void;
}

/** Carries bytes between the processes that share a broker. Nothing is stored, and one sender's order is kept. */
export interface Relay {
  /** Resolves, to a function that stops it, once all that is sent to `address` reaches the listener. */
  listen(address: string, listener: RelayListener): Promise<() => void>;
  /** Resolves to false if nobody listens there. Rejects with `ERR_BROKER_UNAVAILABLE`. */
  send(address: string, data: Buffer): Promise<boolean>;
}
