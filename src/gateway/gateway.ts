import { createServer, type HttpServer, type Hub } from '../index.js';
import { compress } from '../middleware/index.js';
import { servePage } from './page.js';
import { publish } from './publish.js';
import { subscribe } from './subscribe.js';

const LIMITS = {
  // JSON escaping can make a body six times as large, and that must still fit one burst.
  maxBodySize: 8 * 1024 * 1024,
  // What subscribers send is ignored.
  maxMessageSize: 64 * 1024,
};

export function createGateway(hub: Hub): HttpServer {
  const app = createServer({ limits: LIMITS, perMessageDeflate: true });
  app.use(compress());
  app.post('/topics/{topic}', (ctx) => publish(hub, ctx));
  app.get('/topics/{topic}', (ctx) => subscribe(hub, ctx));
  servePage(app);
  return app;
}
