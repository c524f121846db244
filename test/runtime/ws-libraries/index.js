// Loads the libraries of this package for the tests, which cannot resolve them from their own folder.
import { createRequire } from 'node:module';

export const load = (name) => import(name);
export const require = createRequire(import.meta.url);
