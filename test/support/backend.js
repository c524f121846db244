// The whole suite runs once on each back end. BACKEND picks one, and UWS_MODULE another build of uWebSockets.js.
import { createRequire } from 'node:module';

import { uws } from 'tidewire/uws';

export const UWS_MODULE = process.env.UWS_MODULE ?? '@trufflesuite/uws-js-unofficial';
export const onUws = process.env.BACKEND === 'uws';
export const loadUws = () => createRequire(import.meta.url)(UWS_MODULE);
export const backend = onUws ? uws(loadUws()) : undefined;

/** One pass of the suite forbids addons, so that koffi cannot load. */
export const firstPass = !onUws && !process.env.NODE_OPTIONS?.includes('--no-addons');
/** Whether writes leave in one io_submit. */
export const batches = firstPass && process.platform === 'linux';
