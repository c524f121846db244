import { createHash, generateKeyPairSync, randomBytes, sign, X509Certificate } from 'node:crypto';

export interface DevelopmentCertificate {
  /** PEM text, as `listenWebTransport` takes it. */
  cert: string;
  key: string;
  /** The SHA-256 of the certificate, for a client's `serverCertificateHashes`. */
  hash: Buffer;
  expires: Date;
}

const HOUR = 3_600_000;
/** Browsers take a hash only for an ECDSA P-256 certificate that is valid for under 14 days. */
const LIFETIME = 13 * 24 * HOUR;

// The few pieces of DER that one fixed certificate needs: RFC 5280, section 4.1.
function der(tag: number, ...content: Buffer[]): Buffer {
  const body = Buffer.concat(content);
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.of(tag, ...size), body]);
}
const sequence = (...content: Buffer[]): Buffer => der(0x30, ...content);
const oid = (hex: string): Buffer => der(0x06, Buffer.from(hex, 'hex'));
const utcTime = (date: Date): Buffer =>
  der(0x17, Buffer.from(date.toISOString().replace(/^\d\d|[-:T]|\.\d+/g, '')));

/** Makes a self-signed certificate for `localhost` and `127.0.0.1` that browsers accept by its hash, for 13 days. */
export function developmentCertificate(): DevelopmentCertificate {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const expires = new Date(Date.now() + LIFETIME);
  const ecdsaWithSha256 = sequence(oid('2a8648ce3d040302'));
  const name = sequence(der(0x31, sequence(oid('550403'), der(0x0c, Buffer.from('localhost')))));
  const altNames = sequence(der(0x82, Buffer.from('localhost')), der(0x87, Buffer.of(127, 0, 0, 1)));
  const signed = sequence(
    der(0xa0, der(0x02, Buffer.of(2))),
    der(0x02, Buffer.of(1), randomBytes(15)),
    ecdsaWithSha256,
    name,
    // An hour back, for a client whose clock is behind.
    sequence(utcTime(new Date(Date.now() - HOUR)), utcTime(expires)),
    name,
    publicKey.export({ type: 'spki', format: 'der' }),
    der(0xa3, sequence(sequence(oid('551d11'), der(0x04, altNames)))),
  );
  const raw = sequence(signed, ecdsaWithSha256, der(0x03, Buffer.of(0), sign('sha256', signed, privateKey)));
  return {
    cert: new X509Certificate(raw).toString(),
    key: privateKey.export({ type: 'pkcs8', format: 'pem' }) as string,
    hash: createHash('sha256').update(raw).digest(),
    expires,
  };
}
