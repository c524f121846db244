// The declarations of `tidewire/ws` are those of `@types/ws`, so that its servers and sockets fit wherever those do.
export * from 'ws';
export { default, WebSocketServer as Server } from 'ws';
