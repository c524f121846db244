// An app under OpenTelemetry, which patches Node's http module and so needs a process of its own. It prints what each
// request gave: the trace that the handler saw, and the number of spans.
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { text } from 'node:stream/consumers';

import { trace } from '@opentelemetry/api';
import { registerInstrumentations } from '@opentelemetry/instrumentation';
import { HttpInstrumentation } from '@opentelemetry/instrumentation-http';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';

let started = 0;
const counter = { onStart: () => started++, onEnd() {} };
new NodeTracerProvider({ spanProcessors: [counter] }).register();
registerInstrumentations({
  instrumentations: [new HttpInstrumentation({ disableOutgoingRequestInstrumentation: true })],
});
const http = createRequire(import.meta.url)('node:http');
const { createServer } = await import('tidewire');

const traceId = () => trace.getActiveSpan()?.spanContext().traceId ?? 'none';
const app = createServer().post('/ours', async (ctx) => (await ctx.text(), traceId()));
const owner = http.createServer((_, response) => response.end(traceId())).listen(0, '127.0.0.1');
await once(owner, 'listening');
const [own, shared] = [(await app.attach(owner).listen()).port, owner.address().port];

const results = [];
for (const [port, path] of [
  [own, '/ours'],
  [shared, '/ours'],
  [shared, '/theirs'],
]) {
  for (const extra of [{}, { expect: '100-continue' }]) {
    const headers = { traceparent: `00-${process.argv[2]}-${'1'.repeat(16)}-01`, ...extra };
    const request = http.request({ host: '127.0.0.1', port, path, method: 'POST', headers, agent: false });
    started = 0;
    results.push([await text((await once(request.end('x'), 'response'))[0]), started]);
  }
}
console.log(JSON.stringify(results));
await app.close();
owner.close();
