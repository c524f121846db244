import { createRequire } from 'node:module';
import { join } from 'node:path';

import type { Backend } from '../../index.js';
import { uws, type UwsModule } from '../../server/uws/index.js';

/** Its own package, which is not on npm, and then a build of it that is. */
const NAMES = ['uWebSockets.js', '@trufflesuite/uws-js-unofficial'];

/** Looks from the working folder, and then from tidewire's own. */
export function loadUws(): Backend {
  for (const name of NAMES) {
    for (const require of [createRequire(join(process.cwd(), 'any.js')), createRequire(import.meta.url)]) {
      const module = load(require, name);
      if (module) return uws(module);
    }
  }
  throw new Error('--backend uws needs uWebSockets.js. Run: npm install uNetworking/uWebSockets.js#v20.57.0');
}

function load(require: NodeJS.Require, name: string): UwsModule | undefined {
  try {
    require.resolve(name);
  } catch {
    return undefined;
  }
  const module = require(name) as UwsModule;
  // With no binary for this Node, the build on npm loads an imitation in JavaScript.
  return String(Reflect.get(module, 'App')).includes('[native code]') ? module : undefined;
}
