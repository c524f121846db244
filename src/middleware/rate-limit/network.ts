/** An IPv4 address, or the network of an IPv6 one: a single client can use all the addresses in that. */
export function networkOf(address: string, prefix: number): string {
  if (!address.includes(':')) return address;
  const text = canonical(address.replace(/%.*/, ''));
  const [head = [], tail = []] = text.split('::').map((half) => (half ? half.split(':') : []));
  const zeros = Array<string>(8 - head.length - tail.length).fill('0');
  const groups = [...head, ...zeros, ...tail].map((group) => parseInt(group, 16));
  if (/^::ffff:\w+:\w+$/.test(text))
    return groups
      .slice(6)
      .flatMap((group) => [group >> 8, group & 0xff])
      .join('.');
  const network = groups.map((group, index) => {
    const dropped = Math.min(Math.max((index + 1) * 16 - prefix, 0), 16);
    return ((group >> dropped) << dropped).toString(16);
  });
  return `${canonical(network.join(':'))}/${prefix}`;
}

/** The URL parser reads every spelling, and writes hexadecimal groups with at most one `::`. */
function canonical(address: string): string {
  return new URL(`http://[${address}]`).hostname.slice(1, -1);
}
