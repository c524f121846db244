import { WebTransport } from 'rwebtransport';

/** As the `echo` load, with framed binary messages on one stream of each session. */
export async function connect({ port, hash }, { connections, size, inFlight }) {
  const serverCertificateHashes = [{ algorithm: 'sha-256', value: Buffer.from(hash, 'hex') }];
  const fillers = [];
  let run;

  for (let client = 0; client < connections; client++) {
    const session = new WebTransport(`https://127.0.0.1:${port}/echo`, { serverCertificateHashes });
    await session.ready;
    const { readable, writable } = await session.createBidirectionalStream();
    const writer = writable.getWriter();
    let sequence = 0;
    /** The bytes that are sent and not yet back. */
    let awaited = Buffer.alloc(0);
    const waiting = () => Math.ceil(awaited.length / (size + 1));
    const fill = () => {
      const count = run.open ? inFlight - waiting() : 0;
      if (count === 0) return;
      const frames = Buffer.allocUnsafe(count * (size + 1)).fill(client);
      for (let at = 0; at < frames.length; at += size + 1) {
        frames[at] = 0x80 | size;
        frames.writeUInt32BE(sequence++, at + 1);
      }
      awaited = Buffer.concat([awaited, frames]);
      run.sent += count;
      writer.write(frames);
    };
    fillers.push(fill);
    (async () => {
      for await (const bytes of readable) {
        if (!awaited.subarray(0, bytes.length).equals(bytes)) throw new Error('Wrong echo');
        const before = waiting();
        awaited = awaited.subarray(bytes.length);
        run.received += before - waiting();
        if (run.received === run.sent && !run.open) run.resolve(run.received);
        fill();
      }
    })();
  }

  return (deadline) =>
    new Promise((resolve) => {
      run = { open: true, sent: 0, received: 0, resolve };
      setTimeout(() => (run.open = false), deadline - performance.now());
      for (const fill of fillers) fill();
    });
}
