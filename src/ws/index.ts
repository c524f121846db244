export * from './named-exports.js';
export { WebSocket as default, WebSocket as 'module.exports' } from './named-exports.js';
