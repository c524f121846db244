// This file is CommonJS because a plain `require` is the only load that is lazy, synchronous and seen by bundlers.
export = (): unknown => require('lru-cache');
