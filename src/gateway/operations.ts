import { HttpError, type HttpServer, type Hub, type Middleware } from '../index.js';
import type { Caller } from './access/grants.js';
import type { Figures } from './figures.js';

export interface Operations {
  hub: Hub;
  guards: Middleware<Caller, unknown>[];
  draining: () => boolean;
  figures: () => Promise<Figures>;
}

export function serveOperations(
  app: HttpServer<Caller>,
  { hub, guards, draining, figures }: Operations,
): void {
  const routes = app.group('', (ctx, next) => {
    ctx.responseHeaders.set('cache-control', 'no-store');
    return next();
  });
  routes.get('/healthz', () => ({ status: 'alive' }));
  routes.get('/readyz', () => {
    if (draining()) throw new HttpError(503, 'The gateway is shutting down');
    if (hub.state !== 'ready') throw new HttpError(503, `The broker is ${hub.state}`);
    return { status: 'ready' };
  });
  routes.get('/stats', ...guards, figures);
  routes.get('/metrics', ...guards, async (ctx) => {
    const { metricsOf } = await import('./metrics.js');
    const { type, text } = await metricsOf(await figures());
    ctx.responseHeaders.set('content-type', type);
    return text;
  });
}
