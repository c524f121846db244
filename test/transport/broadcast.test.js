import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { websocket } from '../support/clients.js';
import { range } from '../support/inbox.js';
import { makeHub, recorder, serve } from '../support/server.js';

const CROWD = 1100;

describe('a broadcast to many', () => {
  it('lets others be served before it ends, keeps its order, and does not let messages pile up', async function () {
    this.timeout(60_000);
    const { app, url } = await serve();
    const [hub, { handlers, opened }] = [makeHub(), recorder()];
    app.ws('/', handlers);
    const clients = [];
    while (clients.length <= CROWD)
      clients.push(...(await Promise.all(range(101, () => websocket(url, '/')))));
    const [bystander, ...crowd] = await opened.take(clients.length);
    const waiting = () => crowd.filter((conn) => conn.bufferedAmount > 0).length;
    for (const conn of crowd) hub.subscribe('all', conn);

    hub.publish('all', 'first');
    await nextTurn();
    assert.ok(waiting() > 0 && waiting() < crowd.length);
    hub.publish('all', 'second');
    bystander.send('reply');
    await nextTurn();
    assert.ok(bystander.bufferedAmount === 0 && waiting() > 0);

    const large = 'x'.repeat(66_000);
    hub.publish('all', large);
    await nextTurn();
    assert.equal(app.stats.messagesSent, 3 * crowd.length + 1);
    let whole = 0;
    for (const { messages } of clients) {
      const first = await messages.next();
      if (first !== 'reply')
        whole += Number([first, ...(await messages.take(2))].join() === `first,second,${large}`);
    }
    assert.equal(whole, crowd.length);
  });
});
