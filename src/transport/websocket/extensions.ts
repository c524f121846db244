const TOKEN = "[\\w!#$%&'*+.^`|~-]";
const PARAMETER = `${TOKEN}+(?:\\s*=\\s*(?:${TOKEN}+|"(?:\\\\?${TOKEN})+"))?`;
const EXTENSION = new RegExp(`^${TOKEN}+(?:\\s*;\\s*${PARAMETER})*$`);

/** Whether `Sec-WebSocket-Extensions` fits its grammar: RFC 6455, section 9.1. Empty members are passed over. */
export function isExtensionList(header: string): boolean {
  return header.split(',').every((member) => member.trim() === '' || EXTENSION.test(member.trim()));
}
