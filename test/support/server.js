import assert from 'node:assert/strict';

import { createServer, Hub } from 'tidewire';

import { backend } from './backend.js';
import { afterTest } from './cleanup.js';
import { Inbox } from './inbox.js';

/** A listening server. The test fails if an error is left in `errors` that it did not take. */
export async function serve(options, listen) {
  const app = createServer({ backend, ...options });
  const errors = new Inbox();
  app.on('error', errors.push);
  const address = await app.listen(listen);
  afterTest(async () => {
    await app.close({ timeout: 0 });
    // Clients that the cleanup has just dropped may have been reset.
    assert.deepEqual(
      errors.items.filter(({ syscall }) => !syscall),
      [],
    );
  });
  return { app, errors, ...address };
}

export function makeHub(options) {
  const hub = new Hub(options);
  afterTest(() => hub.close());
  return hub;
}

/** Handlers that hand each event to the test. */
export function recorder(extra = {}) {
  const [opened, messages, closed] = [new Inbox(), new Inbox(), new Inbox()];
  const handlers = {
    open: (conn) => opened.push(conn),
    message: (_, data) => messages.push(data),
    close: (_, reason) => closed.push(reason),
    ...extra,
  };
  return { handlers, opened, messages, closed };
}

/** Collects what is written to `console.error` during the test. */
export function captureConsole() {
  const lines = new Inbox();
  const original = console.error;
  console.error = lines.push;
  afterTest(() => (console.error = original));
  return lines;
}
