import { createHash } from 'node:crypto';

/** A Lua script. Its last argument is always the server's `Link.stamp`. */
export class Script {
  readonly source: string;
  readonly sha: string;

  constructor(source: string) {
    this.source = source;
    this.sha = createHash('sha1').update(source).digest('hex');
  }
}
