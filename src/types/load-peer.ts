// Loads the packages that cannot be part of a bundle, such as native addons, from where the program runs.
import { TidewireError } from './errors.js';
import requireInstalled from './require.cjs';

export function isInstalled(name: string): boolean {
  try {
    requireInstalled.resolve(name);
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

/** Loads an optional dependency synchronously. Returns `undefined` if it is missing or fails to load on this machine. */
export function loadOptional(name: string): unknown {
  try {
    return requireInstalled(name);
  } catch {
    return undefined;
  }
}

export function noProvider(message: string): TidewireError {
  return new TidewireError('ERR_NO_PROVIDER', message);
}
