// Compiled, never run: the state that middleware leaves, and the callbacks that it takes.
import pino from 'pino';
import { createServer } from 'tidewire';
import { getSignedCookie, setCookie } from 'tidewire/http';
import {
  accessLog,
  authorize,
  basicAuth,
  bearerAuth,
  csrf,
  jwtAuth,
  MemorySessionStore,
  messageLimit,
  rateLimit,
  requestId,
  securityHeaders,
  session,
  timeout,
  timings,
  when,
  type CsrfState,
  type JwtState,
  type NonceState,
  type RateLimitStore,
  type RequestIdState,
  type SessionState,
  type TimingsState,
  type UserState,
} from 'tidewire/middleware';

type State = RequestIdState &
  TimingsState &
  CsrfState &
  NonceState &
  SessionState<{ name: string; roles: string[] }> &
  JwtState<{ org: string }> &
  UserState<{ id: number }>;
const app = createServer<State>();

app.use(requestId(), timings(), timeout(), securityHeaders({ nonce: true }), csrf());
app.use(session({ store: new MemorySessionStore(), cookie: { sameSite: 'strict' } }));
app.use(accessLog({ logger: pino(), fields: (ctx) => ({ org: ctx.state.claims.org.trim() }) }));
app.use(
  when((ctx) => ctx.state.session.data.name === undefined, rateLimit({ key: (ctx) => ctx.state.user.id })),
);
app.use(jwtAuth({ algorithms: ['ES256'], jwks: 'https://id.example/keys' }));
app.use(basicAuth({ verify: (name, password) => name === password }));
app.use(
  bearerAuth({
    verify: async (token) => token === 'a' && { id: 1, until: new Date() },
    expires: (user) => user.until,
  }),
);
// @ts-expect-error The algorithm must be pinned.
jwtAuth({ key: 'secret' });
// @ts-expect-error A token must be signed.
jwtAuth({ key: 'secret', algorithms: ['none'] });

const store: RateLimitStore = { hit: async (_, window) => ({ count: 1, resetIn: window }) };
app.get(
  '/orgs/{org}',
  rateLimit({ store, name: 'orgs' }),
  authorize({
    all: 'admin',
    granted: (ctx) => ctx.state.session.data.roles,
    check: (ctx) => ctx.params.org.trim() === ctx.state.claims.org,
  }),
  async (ctx) => {
    setCookie(ctx, 'seen', ctx.state.requestId + ctx.state.csrfToken() + ctx.state.cspNonce, {
      maxAge: 1000,
    });
    const rows: number = await ctx.state.timings.measure('db', async () => 1);
    // @ts-expect-error The session has no such key.
    ctx.state.session.data.age = rows;
    return getSignedCookie(ctx, 'user', ['new', Buffer.from('old')])?.length;
  },
);
app.ws('/live', messageLimit(), {
  open: (conn) => conn.send(conn.state.session.data.name ?? conn.state.claims.sub ?? ''),
  close: (_, reason) => reason.kind === 'token-expired' || reason.kind === 'rate-limit',
});
createServer().use(
  session(),
  rateLimit(),
  when((ctx) => ctx.method === 'POST', csrf()),
);
