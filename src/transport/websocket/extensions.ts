// The Sec-WebSocket-Extensions header: RFC 6455, section 9.1, and RFC 7692, section 7.1.

const TOKEN = "[\\w!#$%&'*+.^`|~-]";
const PARAMETER = `${TOKEN}+(?:\\s*=\\s*(?:${TOKEN}+|"(?:\\\\?${TOKEN})+"))?`;
const EXTENSION = new RegExp(`^${TOKEN}+(?:\\s*;\\s*${PARAMETER})*$`);
const DEFLATE_PARAMETER =
  /^((server|client)_no_context_takeover|client_max_window_bits|(server|client)_max_window_bits=([89]|1[0-5]))$/;

/** The compression that server and client agree on. The server never keeps its context. */
export interface DeflateAgreement {
  /** The value of the response's header. */
  readonly header: string;
  /** The window that the server's messages may use. */
  readonly windowBits: number;
  readonly clientKeepsContext: boolean;
}

/** Whether the header fits its grammar. Empty members are passed over. */
export function isExtensionList(header: string): boolean {
  return header.split(',').every((member) => member.trim() === '' || EXTENSION.test(member.trim()));
}

/** Accepts the first usable `permessage-deflate` offer of a well-formed header. */
export function agreeOnDeflate(header: string): DeflateAgreement | undefined {
  for (const offer of header.split(',')) {
    const [extension, ...parameters] = offer.replace(/[\s"\\]/g, '').split(';');
    const names = new Set(parameters.map((parameter) => parameter.split('=')[0]));
    if (extension !== 'permessage-deflate' || names.size < parameters.length) continue;
    if (!parameters.every((parameter) => DEFLATE_PARAMETER.test(parameter))) continue;
    const accepted = new Set([extension, ...parameters, 'server_no_context_takeover']);
    // With no value it only says that the client would accept a limit.
    accepted.delete('client_max_window_bits');
    const agreed = [...accepted].join('; ');
    return {
      header: agreed,
      windowBits: Number(/server_max_window_bits=(\d+)/.exec(agreed)?.[1] ?? 15),
      clientKeepsContext: !names.has('client_no_context_takeover'),
    };
  }
  return undefined;
}
