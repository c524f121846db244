import { cutText } from '../../../transport/payload.js';

const MAX_BYTES = 255;
/** Control characters, those that reorder the text around them, and those that Windows forbids. */
const UNSAFE = /[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}<>:"|?*]/gu;
const WINDOWS_DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[\d¹²³]) *(\.|$)/i;

/** A name that stays within the folder that it is joined to, and is a plain, visible file on every system. */
export function safeFilename(sent: string): string {
  const base = sent.slice(Math.max(sent.lastIndexOf('/'), sent.lastIndexOf('\\')) + 1);
  // A leading dot hides a file, and a leading dash makes it an option of a command.
  const name = trimEnd(base.normalize('NFC').replace(UNSAFE, '_').trim()).replace(/^[.-]/, '_');
  const short = shorten(name || 'file');
  return WINDOWS_DEVICE.test(short) ? shorten(`_${short}`) : short;
}

function shorten(name: string): string {
  if (Buffer.byteLength(name) <= MAX_BYTES) return name;
  const extension = /\.[^.]{1,16}$/.exec(name)?.[0] ?? '';
  return trimEnd(cutText(name, MAX_BYTES - Buffer.byteLength(extension)).toString()) + extension;
}

/** Windows drops dots and spaces at the end. */
function trimEnd(name: string): string {
  let end = name.length;
  while (name[end - 1] === '.' || name[end - 1] === ' ') end--;
  return name.slice(0, end);
}
