import type { HttpContext } from '../../server/context.js';
import { decodeText, narrowCharset, wideCharset } from '../../server/request/text.js';
import { isFormat } from './media-types.js';

const DECLARED_ENCODING = /^\s*<\?xml\s[^>]*?encoding\s*=\s*["']([\w.:-]+)["']/;

/**
 * The body as text, decoded as {@link readBody} decodes it, and not parsed. Unlike `ctx.text()`, it knows that JSON,
 * XML and forms show UTF-16 by their zero bytes, and that XML may declare its own encoding.
 *
 * @throws An `HttpError` for bytes that do not fit the charset, or a charset that is not known.
 */
export async function readText(ctx: HttpContext<unknown, unknown>): Promise<string> {
  const { type = '', charset } = ctx.contentType ?? {};
  const xml = isFormat('xml', type);
  if (!xml && !isFormat('json', type) && !isFormat('form', type)) return await ctx.text();
  const bytes = await ctx.bytes();
  // The declaration counts after the mark and the `charset` parameter: RFC 7303, section 3.2.
  const declared =
    charset || (xml ? DECLARED_ENCODING.exec(bytes.toString('latin1', 0, 1024))?.[1] : undefined);
  return decodeText(bytes, wideCharset(bytes) ?? narrowCharset(declared));
}
