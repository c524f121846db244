import { createRequire } from 'node:module';

import type * as Library from 'lru-cache';

/** Loads the library with the first memory store. Their constructors cannot wait for an `import()`. */
export function lruCache<Value extends object>(
  options: Library.LRUCache.Options<string, Value, unknown>,
): Library.LRUCache<string, Value> {
  const { LRUCache } = createRequire(import.meta.url)('lru-cache') as typeof Library;
  return new LRUCache(options);
}
