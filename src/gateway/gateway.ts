import { createServer, Hub, type Backend, type HttpServer, type Middleware } from '../index.js';
import { compress, connectionLimit, rateLimit, type ConnectionCounter } from '../middleware/index.js';
import { RedisBroker, RedisRateLimitStore } from '../redis/index.js';
import { Grants, type Caller } from './access/grants.js';
import { pageGuards } from './access/pages.js';
import type { Settings } from './command/settings.js';
import { figuresOf, type Figures, type Tally } from './figures.js';
import { logEvents, patternWarning, type Logger } from './log.js';
import { serveOperations } from './operations.js';
import { servePage } from './page.js';
import { publish } from './publish.js';
import { subscribe, subscribeSession, type Topics } from './subscribe.js';

/** The other processes of a gateway with several workers. */
export interface Siblings extends ConnectionCounter {
  /** Of all processes together. */
  figures(): Promise<Figures>;
}

export interface Surroundings {
  logger: Logger;
  backend: Backend | undefined;
  siblings: Siblings | undefined;
}

const MiB = 1024 * 1024;

/** One process's routes, hub and stores. */
export class Gateway {
  readonly app: HttpServer<Caller>;
  readonly hub: Hub;
  /** Once set, the gateway is not ready. */
  draining = false;
  readonly #tally: Tally = { polled: 0, refusals: {} };
  readonly #rates: RedisRateLimitStore | undefined;

  constructor(settings: Settings, { logger, backend, siblings }: Surroundings) {
    const { maxMessageSize, publishRate, subscribeRate, historySize: totalBytes } = settings;
    const redis = settings.redis ? { url: settings.redis, prefix: settings.redisPrefix } : undefined;
    const app = (this.app = createServer<Caller>({
      backend,
      trustProxy: settings.trustProxy,
      // Most proxies pass a Forwarded header that the client wrote on as it is.
      proxyHeaders: 'x-forwarded',
      perMessageDeflate: true,
      batchWrites: !settings.noBatchWrites,
      limits: {
        maxBodySize: maxMessageSize,
        // JSON escaping can make a body six times as large, and that must still fit one burst.
        maxBurstSize: Math.max(64 * MiB, 8 * maxMessageSize),
        // What subscribers send is ignored.
        maxMessageSize: 64 * 1024,
      },
    }));
    const hub = (this.hub = new Hub({
      history: { count: settings.history, age: settings.historyAge, ...(totalBytes && { totalBytes }) },
      broker: redis && new RedisBroker(redis),
    }));
    const store = (this.#rates = redis && (publishRate ?? subscribeRate) && new RedisRateLimitStore(redis));
    const limit = (name: string, rate: Settings['publishRate']): Middleware<Caller, unknown>[] =>
      rate ? [rateLimit({ ...rate, store, name })] : [];

    logEvents(logger, app, hub);
    app.use(compress()).onError((_, { status }) => {
      this.#tally.refusals[status] = (this.#tally.refusals[status] ?? 0) + 1;
    });
    const grants = new Grants(settings);
    const pages = pageGuards(settings);
    const topics: Topics = {
      hub,
      grants,
      tally: this.#tally,
      maxTopics: settings.maxTopics,
      warnOfPattern: patternWarning(logger),
    };
    const seats = connectionLimit({
      max: settings.maxConnections,
      perAddress: settings.maxConnectionsPerAddress,
      counter: siblings,
    });
    const subscriber = [...limit('subscribe', subscribeRate), grants.identify, seats];
    app
      .group('/topics', ...pages)
      .post('/{topic}', ...limit('publish', publishRate), grants.identify, (ctx) => publish(topics, ctx))
      .get('/{topic}', ...subscriber, (ctx) => subscribe(topics, ctx))
      .webTransport('/{topic}', ...subscriber, ...subscribeSession(topics));
    serveOperations(app, {
      hub,
      guards: [...pages, grants.identify, grants.guardFigures],
      draining: () => this.draining,
      figures: () => siblings?.figures() ?? Promise.resolve(this.figures),
    });
    servePage(app);
  }

  /** Of this process alone. */
  get figures(): Figures {
    return figuresOf(this.app, this.hub, this.#tally);
  }

  async close(timeout: number, spread: number): Promise<void> {
    await this.app.close({ timeout, spread });
    await Promise.all([this.hub.close(), this.#rates?.close()]);
  }
}
