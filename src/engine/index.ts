export type { Transport } from './transport.js';
export type { AttachOptions, EngineMiddleware, EngineRequest, ServerOptions } from './options.js';
export type { Packet } from './packets.js';
export { attach, listen, Server, type ConnectionError } from './server.js';
export { attachSocketIo } from './socket-io.js';
export { Socket, type CloseDescription, type SendOptions, type SessionCloseReason } from './socket.js';

/** The revision of the Engine.IO protocol. */
export const protocol = 4;
