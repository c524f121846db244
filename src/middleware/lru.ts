import type * as Library from 'lru-cache';

import loadLruCache from './load-lru-cache.cjs';

/** Loads the library with the first memory store. Their constructors cannot wait for an `import()`. */
export function lruCache<Value extends object>(
  options: Library.LRUCache.Options<string, Value, unknown>,
): Library.LRUCache<string, Value> {
  const { LRUCache } = loadLruCache() as typeof Library;
  return new LRUCache(options);
}
