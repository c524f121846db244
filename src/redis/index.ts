export { RedisBroker, type RedisBrokerOptions } from './broker.js';
export type { RedisOptions } from './client/settings.js';
export { RedisRateLimitStore } from './stores/rate-limit.js';
export { RedisSessionStore } from './stores/session.js';
