// Compiled, never run: the types that input helpers infer, and what the compiler must refuse.
import { type } from 'arktype';
import { createServer } from 'tidewire';
import {
  readBody,
  readHeader,
  readParam,
  readParts,
  readQuery,
  validate,
  validateAnswer,
  validateMessages,
} from 'tidewire/http';
import * as v from 'valibot';
import { z } from 'zod';

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function exactly<Expected>(): <Actual>(
  value: Actual,
  ...wrong: Same<Actual, Expected> extends true ? [] : [never]
) => void;

const app = createServer<{ user: string }>();
const Note = z.object({ text: z.string(), pinned: z.boolean().default(false) });

app.post('/notes/{id}', async (ctx) => {
  exactly<number>()(readParam(ctx, 'id', 'integer'));
  exactly<number>()(readQuery(ctx, 'page', 'integer', { default: 1, min: 1 }));
  exactly<number>()(readQuery(ctx, 'page', 'integer', { min: 1 }));
  exactly<Date | undefined>()(readHeader(ctx, 'if-modified-since', 'date', { default: undefined }));
  exactly<'asc' | 'desc'>()(readQuery(ctx, 'order', ['asc', 'desc'], { default: 'asc' }));
  exactly<string[]>()(readQuery(ctx, 'tag', 'string[]', { default: [] }));
  // @ts-expect-error The pattern has no such name.
  readParam(ctx, 'name', 'string');
  // @ts-expect-error The default is of another type.
  readQuery(ctx, 'page', 'integer', { default: 'one' });

  exactly<unknown>()(await readBody(ctx, { accept: ['json'] }));
  for await (const part of readParts(ctx))
    exactly<string>()(part.kind === 'file' ? part.filename : part.value);

  const input = await validate(ctx, {
    params: type({ id: 'string.integer.parse' }),
    query: v.object({ draft: v.optional(v.string()) }),
    body: Note,
  });
  exactly<number>()(input.params.id);
  exactly<string | undefined>()(input.query.draft);
  exactly<boolean>()(input.body.pinned);
  // @ts-expect-error No schema was given for the headers.
  console.log(input.headers);
  // @ts-expect-error A request has no such part.
  await validate(ctx, { query: Note, bdy: Note });
  // @ts-expect-error The answer does not fit.
  await validateAnswer(Note, { text: 1 });
  return validateAnswer(Note, { text: 'saved' });
});

app.ws(
  '/rooms/{name}',
  (_, next) => next(),
  validateMessages(Note, {
    protocols: ['notes'],
    message(conn, note) {
      exactly<boolean>()(note.pinned);
      exactly<string>()(conn.params.name);
      conn.send(conn.state.user + conn.protocol);
    },
    invalid: (conn, error) => conn.send(JSON.stringify(error.errors)),
  }),
);
app.webTransport('/live', validateMessages(Note, { message: (conn, note) => conn.sendDatagram(note.text) }));
const shared = validateMessages(Note, { message: (conn, note) => conn.send(note.text) });
app.ws('/shared', shared).webTransport('/shared', shared);
