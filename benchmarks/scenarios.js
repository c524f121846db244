const fanOut = { load: 'fan-out', connections: 1000, metric: 'cpu' };
const compressed = { ...fanOut, size: 2048, deflate: true };
const echo = { load: 'echo', connections: 100, size: 64, metric: 'cpu' };

/**
 * `servers` run in turn. Each `tidewire` one is compared with `peer`, and `target` is the least that the
 * ratio should be, where more is better for tidewire.
 */
export const SCENARIOS = {
  'fanout-1': {
    ...fanOut,
    title: 'Fan-out to 1,000, one message a round, 64 B',
    size: 64,
    burst: 1,
    servers: ['ws', 'uws', 'tidewire', 'tidewire-loop'],
    peer: 'ws',
    target: 1.15,
  },
  'fanout-20': {
    ...fanOut,
    title: 'Fan-out to 1,000, bursts of 20, 64 B',
    size: 64,
    burst: 20,
    servers: ['ws', 'uws', 'tidewire', 'tidewire-loop'],
    peer: 'ws',
    target: 15,
  },
  'deflate-1': {
    ...compressed,
    title: 'Compressed fan-out, one a round, 2 KiB',
    burst: 1,
    servers: ['ws', 'uws', 'tidewire'],
    peer: 'uws',
    target: 2.5,
  },
  'deflate-20': {
    ...compressed,
    title: 'Compressed fan-out, bursts of 20, 2 KiB',
    burst: 20,
    servers: ['ws', 'uws', 'tidewire'],
    peer: 'uws',
    target: 15,
  },
  'echo-1': {
    ...echo,
    title: 'Echo, 100 connections, 1 in flight, 64 B',
    inFlight: 1,
    servers: ['ws', 'uws', 'tidewire'],
    peer: 'ws',
    target: 0.95,
  },
  'echo-16': {
    ...echo,
    title: 'Echo, 100 connections, 16 in flight, 64 B',
    inFlight: 16,
    servers: ['ws', 'uws', 'tidewire'],
    peer: 'ws',
    target: 4,
  },
  idle: {
    load: 'idle',
    title: '10,000 idle connections',
    connections: 10_000,
    metric: 'memory',
    servers: ['ws', 'uws', 'tidewire'],
    peer: 'ws',
    target: 1 / 1.15,
  },
  json: {
    load: 'json',
    title: 'JSON route with one parameter, 100 connections',
    connections: 100,
    metric: 'rate',
    servers: ['fastify', 'tidewire'],
    peer: 'fastify',
    target: 1,
  },
};
