import { createRequire } from 'node:module';

import { TidewireError } from './errors.js';

const { resolve } = createRequire(import.meta.url);

export function isInstalled(name: string): boolean {
  try {
    resolve(name);
    return true;
  } catch (error) {
    // A package with only an `import` entry is there all the same.
    return (error as NodeJS.ErrnoException).code === 'ERR_PACKAGE_PATH_NOT_EXPORTED';
  }
}

/** Loads an optional peer. The name is no literal, so that neither the compiler nor a bundler needs the package. */
export async function loadPeer(name: string): Promise<unknown> {
  if (!isInstalled(name)) throw noProvider(`${name} is not installed. Run: npm install ${name}`);
  return await import(name);
}

export function noProvider(message: string): TidewireError {
  return new TidewireError('ERR_NO_PROVIDER', message);
}
