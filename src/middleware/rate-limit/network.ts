import ipaddr from 'ipaddr.js';

/** An IPv4 address, or the network of an IPv6 one: a single client can use all the addresses in that. */
export function networkOf(address: string, prefix: number): string {
  if (!address.includes(':')) return address;
  const parsed = ipaddr.IPv6.parse(address.replace(/%.*/, ''));
  if (parsed.isIPv4MappedAddress()) return parsed.toIPv4Address().toString();
  const parts = parsed.parts.map((part, index) => {
    const dropped = Math.min(Math.max((index + 1) * 16 - prefix, 0), 16);
    return (part >> dropped) << dropped;
  });
  return `${new ipaddr.IPv6(parts).toRFC5952String()}/${prefix}`;
}
