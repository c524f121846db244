import assert from 'node:assert/strict';
import { fileURLToPath } from 'node:url';

import { sse, websocket } from '../support/clients.js';
import { startProgram } from '../support/gateway.js';
import { request } from '../support/http.js';

const here = (path) => fileURLToPath(new URL(path, import.meta.url));

describe('the rooms example', () => {
  it('lets its members talk on three transports', async () => {
    const { url, stop } = await startProgram([here('../../examples/rooms.js')], { PORT: '0' });
    const [ada, watcher] = [
      await websocket(url, '/rooms/blue?name=Ada'),
      await sse(url, '/rooms/blue?name=Bo'),
    ];
    const { cursor } = (await request(url, '/rooms/blue/poll?name=Cy&wait=0')).json;
    ada.socket.send('hello');
    assert.equal(await watcher.messages.next(), 'Ada: hello');
    assert.equal(
      (await request(url, `/rooms/blue/poll?name=Cy&after=${cursor}`)).json.messages[0].data,
      'Ada: hello',
    );
    await assert.rejects(websocket(url, '/rooms/blue'), { status: 401 });
    assert.equal(await stop(), 0);
  });
});
