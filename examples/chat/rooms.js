import { HttpError, Hub } from 'tidewire';
import { redirect, render, validateMessages } from 'tidewire/http';
import { messageLimit, rateLimit } from 'tidewire/middleware';
import { z } from 'zod';

const ROOMS = new Map([
  ['lobby', 'Say hello'],
  ['projects', 'Show what you are building'],
  ['random', 'Everything else'],
]);

const Say = z.object({
  text: z.string().trim().min(1, 'Write something first').max(2000, 'A message may have 2000 characters'),
});

export function requireRoom(ctx, next) {
  if (!ROOMS.has(ctx.params.room)) throw new HttpError(404, 'There is no such room');
  return next();
}

/** The server says who spoke, where and when. `from` is a context or a connection. */
export function post(hub, from, content) {
  return hub.publish(
    from.params.room,
    JSON.stringify({ user: from.state.user, time: Date.now(), ...content }),
  );
}

export async function addRooms(members, hub) {
  // A newcomer resumes from the cursor of the empty room, and so gets all the history that is kept.
  const beginnings = new Map();
  for (const name of ROOMS.keys()) beginnings.set(name, (await hub.read(name)).cursor);

  members.get('/', (ctx) => redirect(ctx, '/rooms/lobby'));

  const room = members.group('/rooms/{room}', requireRoom);
  room.get('/', (ctx) => render(ctx, 'room', { room: ctx.params.room, rooms: ROOMS }));
  room.ws(
    '/live',
    rateLimit({ limit: 60, window: 60_000, key: (ctx) => ctx.state.user }),
    messageLimit({ limit: 20, window: 10_000 }),
    (ctx, next) => {
      ctx.state.after = ctx.query.get('after') || beginnings.get(ctx.params.room);
      Hub.check(ctx.params.room, ctx.state.after);
      return next();
    },
    validateMessages(Say, {
      open: (conn) => hub.subscribe(conn.params.room, conn, { after: conn.state.after, envelope: true }),
      // With `serial`, a message waits for the one before it, so they keep their order across the `await`.
      serial: true,
      async message(conn, { text }) {
        if (await conn.state.session.reload()) await post(hub, conn, { text });
        else conn.close(1000, 'Logged out');
      },
      invalid: (conn, { errors }) => conn.send(JSON.stringify({ error: Object.values(errors)[0][0] })),
    }),
  );
}
