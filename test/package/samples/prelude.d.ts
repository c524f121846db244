// The names that a code sample in the docs may use without declaring them.
declare const createServer: typeof import('tidewire').createServer;
declare const cors: typeof import('tidewire').cors;
declare const Hub: typeof import('tidewire').Hub;
declare const HttpError: typeof import('tidewire').HttpError;
declare const attachSocketIo: typeof import('tidewire/engine').attachSocketIo;

declare const app: import('tidewire').HttpServer;
declare const hub: import('tidewire').Hub;
declare const conn: import('tidewire').Connection;
declare const ctx: import('tidewire').HttpContext;
declare const engine: import('tidewire/engine').Server;
declare const requireLogin: import('tidewire').Middleware;

declare const Server: typeof import('socket.io').Server;
declare const options: Partial<import('socket.io').ServerOptions>;
declare const httpServer: import('node:http').Server;
declare const httpsServer: import('node:https').Server;
declare const expressApp: import('express').Express;

declare const cert: string, key: string, cursor: string, id: string, url: string;
declare const hash: Uint8Array<ArrayBuffer>;
declare const rows: string[];
declare function fetchUser(id: string): Promise<{ name: string }>;
