// A user's module. Its declarations are emitted, so each inferred type needs a name that the package exports.
import { cors, createServer, Hub } from 'tidewire';
import { Server } from 'tidewire/engine';
import { validateMessages } from 'tidewire/http';
import { rateLimit, session } from 'tidewire/middleware';

export const app = createServer();
export const hub = new Hub();
export const middleware = [cors(), session(), rateLimit()];
export const users = app.group('/users/{id}', ...middleware).get('/', (ctx) => ({ id: ctx.params.id }));
export const [connection] = app.connections;
export const transport = connection?.transport;
export const { stats, limits } = app;
export const engineOptions = (engine: Server) => engine.opts;
export const checked = validateMessages;

// @ts-expect-error The pattern has no such parameter.
app.get('/rooms/{name}', (ctx) => ctx.params.id);

void app.inject('/users/7').then(async (response) => {
  console.log(await response.text());
  await Promise.all([app.close(), hub.close()]);
});
