const fanOut = { load: 'fan-out', connections: 1000, metric: 'cpu' };
const compressed = { ...fanOut, size: 2048, deflate: true };
const echo = { load: 'echo', connections: 100, size: 64, metric: 'cpu' };

const socketIo = {
  protocol: 'socket.io',
  size: 64,
  servers: ['socketio', 'socketio-uws', 'socketio-tidewire'],
  peer: 'socketio',
};
const webTransport = {
  load: 'webtransport-echo',
  http3: true,
  connections: 20,
  size: 64,
  metric: 'rate',
  servers: ['rwebtransport', 'rwebtransport-tidewire'],
  peer: 'rwebtransport',
  target: 0.9,
};
const idle = { load: 'idle', connections: 10_000, metric: 'memory' };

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
    ...idle,
    title: '10,000 idle connections',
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
  'wt-echo-1': {
    ...webTransport,
    title: 'WebTransport echo on Node 24, 20 sessions, 1 in flight, 64 B',
    inFlight: 1,
  },
  'wt-echo-16': {
    ...webTransport,
    title: 'WebTransport echo on Node 24, 20 sessions, 16 in flight, 64 B',
    inFlight: 16,
  },
  'sio-fanout-1': {
    ...fanOut,
    ...socketIo,
    title: 'Socket.IO broadcast to 1,000, one message a round',
    burst: 1,
    target: 2,
  },
  'sio-fanout-20': {
    ...fanOut,
    ...socketIo,
    title: 'Socket.IO broadcast to 1,000, bursts of 20',
    burst: 20,
    target: 12,
  },
  'sio-echo-16': {
    ...echo,
    ...socketIo,
    title: 'Socket.IO echo, 100 connections, 16 in flight',
    inFlight: 16,
    target: 3,
  },
  'sio-poll-1': {
    ...fanOut,
    ...socketIo,
    title: 'Socket.IO broadcast to 1,000 on polling, one message a round',
    polling: true,
    burst: 1,
  },
  'sio-poll-20': {
    ...fanOut,
    ...socketIo,
    title: 'Socket.IO broadcast to 1,000 on polling, bursts of 20',
    polling: true,
    burst: 20,
  },
  'sio-idle': { ...idle, ...socketIo, title: '10,000 idle Socket.IO clients' },
  'engine-idle': {
    ...idle,
    title: '10,000 idle Engine.IO sessions',
    protocol: 'engine.io',
    servers: ['engineio', 'engineio-tidewire'],
    peer: 'engineio',
    target: 1.5,
  },
};
