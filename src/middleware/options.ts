import { invalidOption } from '../types/checks.js';
import { TOKEN } from '../types/header-bag.js';

export function checkMethods(owner: string, name: string, value: unknown, methods: readonly string[]): void {
  if (methods.every((method) => typeof (value as Record<string, unknown> | null)?.[method] === 'function'))
    return;
  throw invalidOption(owner, `${name} must be an object with the methods ${methods.join(', ')}`);
}

/** One text or a list of them, none of which is empty. */
export function textList(owner: string, name: string, value: unknown): string[] {
  const list: unknown[] = [value].flat();
  if (list.every((item) => typeof item === 'string' && item !== '')) return list as string[];
  throw invalidOption(owner, `${name} must be a text or a list of texts, none of them empty`);
}

export function headerName(owner: string, name: unknown): string {
  if (typeof name === 'string' && TOKEN.test(name)) return name.toLowerCase();
  throw invalidOption(owner, `header must be a header name, not ${JSON.stringify(name)}`);
}
