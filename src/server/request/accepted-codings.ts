import Negotiator from 'negotiator';

/** Those of `codings` that an `Accept-Encoding` takes before none, best first. Our order breaks ties. */
export function acceptedCodings<Coding extends string>(
  accepted: string | undefined,
  codings: readonly Coding[],
): Coding[] {
  if (!accepted) return [];
  const offers = [...codings, 'identity'];
  const negotiator = new Negotiator({ headers: { 'accept-encoding': accepted.toLowerCase() } }) as {
    encodings(available: string[], options?: { preferred: string[] }): string[];
  };
  const ranked = negotiator.encodings(offers, { preferred: offers });
  const plain = ranked.indexOf('identity');
  return (plain < 0 ? ranked : ranked.slice(0, plain)) as Coding[];
}
