export type { Relay, RelayListener } from '../hub/relay.js';
export { RedisBroker } from './broker.js';
export type { RedisOptions } from './client/settings.js';
