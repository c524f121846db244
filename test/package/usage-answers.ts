import { Eta } from 'eta';
import session from 'express-session';
import helmet from 'helmet';
import { Hono } from 'hono';
import { createServer, HttpError, type ErrorHandler, type ProblemDetails, type RouteInfo } from 'tidewire';
import {
  accepts,
  exposeErrors,
  fromConnect,
  fromFetch,
  html,
  markup,
  negotiate,
  notModified,
  pathTo,
  redirect,
  render,
  sendFile,
  staticFiles,
} from 'tidewire/http';
import { encoders, etag, views } from 'tidewire/middleware';

interface State {
  user: string;
}

const app = createServer<State>();
const eta = new Eta();
const hono = new Hono();

app.use(etag(), fromConnect(helmet()), fromConnect(session({ secret: 'a' })));
app.use(fromConnect((request, response, next) => (request.url ? next() : response.end())));
app.use(encoders({ 'text/csv': (rows: string[][]) => rows.join('\n') }));
app.use(
  views({
    render: (name, data) => eta.renderAsync(name, data),
    locals: (ctx) => ({ user: ctx.state.user.trim() }),
  }),
);

app.get('/hello/{name}', (ctx) => html(ctx, markup`<p>${[ctx.params.name, markup`<br>`, 1, null]}</p>`));
app.get('/page', (ctx) => render(ctx, 'page', { title: 'a' }));
app.get('/note', (ctx) =>
  notModified(ctx, { etag: 'v1' })
    ? undefined
    : negotiate(ctx, { n: 1 }, { 'text/plain': ({ n }) => n.toFixed() }),
);
app.get('/which', (ctx): 'image/avif' | 'image/png' | undefined => accepts(ctx, ['image/avif', 'image/png']));
app.get('/old/{id}', (ctx) => redirect(ctx, pathTo('/new/{id}', ctx.params), { status: 301 }));
app.get('/files/{name}', (ctx) => sendFile(ctx, ctx.params.name, { root: 'files', download: true }));
app.get('/raw', (ctx) => void ctx.hijack().end('bye'));
app
  .get('/assets/', staticFiles({ root: 'assets' }))
  .fallback(staticFiles({ root: 'dist', fallback: 'index.html' }));
app.handle('/a/', fromFetch(hono)).handle('/b/', fromFetch(hono.fetch));
app.handle(
  '/c/',
  fromFetch((request, ctx) => hono.fetch(request, { user: ctx.state.user.trim() })),
);

const translate: ErrorHandler<State> = (error, ctx) => new HttpError(404, ctx.state.user, { cause: error });
app.group('/notes').onError(translate, exposeErrors());

export const problem: ProblemDetails = new HttpError(409, 'Full', {
  type: 'urn:full',
  extensions: { seats: 8 },
}).toJSON();
export const routes: RouteInfo[] = app.routes;
export const response: Promise<Response> = app.inject('/note', { json: { n: 1 } });

// @ts-expect-error The pattern has no such name.
pathTo('/new/{id}', { name: 'a' });
// @ts-expect-error Not the status of a redirect.
app.get('/wrong', (ctx) => redirect(ctx, '/', { status: 200 }));
// @ts-expect-error An object would be written as [object Object].
export const wrong = markup`${{}}`;
