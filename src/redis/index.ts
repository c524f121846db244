export type { Relay, RelayListener } from '../hub/relay.js';
export { RedisBroker, type RedisBrokerOptions } from './broker.js';
export type { RedisOptions } from './client/settings.js';
