import type { ServerResponse } from 'node:http';

/** Writes a head. A list given to `writeHead` would replace what middleware set on the response, its cookies too. */
export function writeMergedHead(response: ServerResponse, status: number, headers: readonly string[]): void {
  for (let i = 0; i < headers.length; i += 2) {
    const [name, value] = [headers[i] as string, headers[i + 1] as string];
    if (name === 'set-cookie' || name === 'vary' || headers[i - 2] === name)
      response.appendHeader(name, value);
    else response.setHeader(name, value);
  }
  response.writeHead(status);
}

/** The headers that were set on a response, as names and values in turn. */
export function headerListOf(response: ServerResponse): string[] {
  return Object.entries(response.getHeaders()).flatMap(([name, value = []]) =>
    [value].flat().flatMap((line) => [name, String(line)]),
  );
}
