import pino from 'pino';

import { createChat } from './app.js';

const { app, close } = await createChat({ logger: pino() });
const { url } = await app.listen({ port: Number(process.env.PORT ?? 3000) });
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => close());
console.log(`Chat on ${url}`);
