import { HttpError } from '../../server/http-error.js';
import type { AnyContext } from '../../server/routing/compose.js';
import { quote } from '../../types/errors.js';

export type BodyFormat = 'json' | 'msgpack' | 'form' | 'xml' | 'multipart';

/** For each format, the type that a refusal suggests, and all that stand for it. */
const MEDIA_TYPES: Record<BodyFormat, readonly [string, RegExp]> = {
  json: ['application/json', /^(application|text)\/json$|\+json$/],
  msgpack: ['application/msgpack', /^application\/(x-|vnd\.)?msgpack$|\+msgpack$/],
  form: ['application/x-www-form-urlencoded', /^application\/x-www-form-urlencoded$/],
  xml: ['application/xml', /^(application|text)\/xml$|\+xml$/],
  multipart: ['multipart/form-data', /^multipart\/form-data$/],
};

export const FORMATS = Object.keys(MEDIA_TYPES) as readonly BodyFormat[];

export function isFormat(format: BodyFormat, type: string): boolean {
  return MEDIA_TYPES[format][1].test(type);
}

/** The format of the body. @throws 415 unless it is one of `accepted`. */
export function formatOf(ctx: AnyContext, accepted: readonly BodyFormat[]): BodyFormat {
  const type = ctx.contentType?.type;
  const format = accepted.find((name) => isFormat(name, type ?? ''));
  if (format) return format;
  const accept = accepted.map((name) => MEDIA_TYPES[name][0]).join(', ');
  const fault = type ? `The Content-Type ${quote(type)} is not accepted` : 'The Content-Type is missing';
  throw new HttpError(415, `${fault}; send ${accepted.length > 1 ? 'one of ' : ''}${accept}`, {
    headers: { accept },
  });
}
