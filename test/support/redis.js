// Real Redis servers, each on a free loopback port and in a folder of its own. They end with the test.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { Redis } from 'ioredis';
import { RedisBroker } from 'tidewire/redis';

import { afterTest } from './cleanup.js';
import { range } from './inbox.js';
import { need, tempFolder } from './system.js';

const HOST = '127.0.0.1';

export async function freePort() {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Waits for a state of Redis, of which no event tells. */
export async function until(check) {
  for (const deadline = Date.now() + 20_000; !(await check()); await sleep(10))
    if (Date.now() > deadline) throw new Error(`Never true: ${check}`);
}

class RedisServer {
  #program;
  #args;
  #password;
  #child;
  #admin;

  constructor(program, port, { appendOnly = false, password, config, args = [] }) {
    this.port = port;
    this.folder = tempFolder();
    this.url = `redis://${password ? `:${encodeURIComponent(password)}@` : ''}${HOST}:${port}`;
    this.#program = program;
    this.#password = password;
    const file = join(this.folder, 'sentinel.conf');
    if (config) writeFileSync(file, config.join('\n'));
    this.#args = [
      ...(config ? [file, '--sentinel'] : ['--save', '', '--appendonly', appendOnly ? 'yes' : 'no']),
      ...['--port', port, '--bind', HOST, '--dir', this.folder, '--repl-diskless-sync-delay', 0],
      ...(password ? ['--requirepass', password] : []),
      ...args,
    ].map(String);
    afterTest(() => this.kill());
  }

  /** Starts it on the same port, from its files unless `keepData` is false. */
  async start({ keepData = true } = {}) {
    if (!keepData)
      for (const name of readdirSync(this.folder)) rmSync(join(this.folder, name), { recursive: true });
    const child = (this.#child = spawn(this.#program, this.#args, { stdio: ['ignore', 'pipe', 'inherit'] }));
    let log = '';
    await new Promise((resolve, reject) => {
      child.stdout.on(
        'data',
        (text) => /ready to accept connections|\+monitor/i.test((log += text)) && resolve(),
      );
      child.on('error', reject).on('close', () => reject(new Error(`redis-server ended:\n${log}`)));
    });
  }

  /** An orderly shutdown. */
  stop() {
    return this.#end('SIGTERM');
  }

  kill() {
    return this.#end('SIGKILL');
  }

  /** Kills it if it runs, and starts it again. */
  async restart(options) {
    await this.kill();
    await this.start(options);
  }

  /** Its connections stay open, and nothing answers. */
  freeze() {
    this.#child.kill('SIGSTOP');
  }

  thaw() {
    this.#child.kill('SIGCONT');
  }

  /** Runs a command on a connection of the test's own. */
  call(name, ...args) {
    // Sentinel closes the connections of a server that it promotes or demotes.
    if (this.#admin?.status === 'end') this.#admin = undefined;
    this.#admin ??= new Redis({
      host: HOST,
      port: this.port,
      password: this.#password,
      protocol: 2,
      retryStrategy: null,
      disconnectTimeout: 0,
    }).on('error', () => {});
    return this.#admin.call(name, ...args);
  }

  /** Closes the connections of all others: those of type `normal`, `pubsub`, or both. */
  async dropClients(types = ['normal', 'pubsub']) {
    for (const type of types) await this.call('client', 'kill', 'type', type);
  }

  async #end(signal) {
    const child = this.#child;
    this.#admin?.disconnect();
    this.#child = this.#admin = undefined;
    if (!child || child.exitCode !== null || child.signalCode !== null) return;
    child.kill(signal);
    child.kill('SIGCONT');
    await once(child, 'close');
  }
}

/** Options: `appendOnly`, `password`, more `args` for redis-server, and the `config` lines that make it a Sentinel. */
export async function startRedis(test, options = {}) {
  const program = need(test, 'redis-server', 'valkey-server');
  for (let tries = 1; ; tries++) {
    const server = new RedisServer(program, await freePort(), options);
    try {
      await server.start();
      return server;
    } catch (error) {
      // Another process may have taken the port meanwhile.
      if (tries === 3) throw error;
    }
  }
}

/** Waits until the replica has all that the primary has written. */
export async function replicated(primary, replica) {
  const offset = async (server) => Number(/master_repl_offset:(\d+)/.exec(await server.call('info'))[1]);
  await until(async () => /master_link_status:up/.test(await replica.call('info')));
  const written = await offset(primary);
  await until(async () => (await offset(replica)) >= written);
}

/** A primary and its replica. */
export async function startPair(test, options = {}) {
  const args = [...(options.password ? ['--masterauth', options.password] : []), ...(options.args ?? [])];
  const primary = await startRedis(test, { ...options, args });
  const replica = await startRedis(test, { ...options, args: [...args, '--replicaof', HOST, primary.port] });
  await replicated(primary, replica);
  return { primary, replica };
}

/** A Sentinel that monitors `primary` as "main", and needs no other's vote. */
export function startSentinel(test, primary, { password, primaryPassword, epoch = 0, args } = {}) {
  const config = [
    `sentinel monitor main ${HOST} ${primary.port} 1`,
    'sentinel down-after-milliseconds main 1000',
    'sentinel failover-timeout main 3000',
    `sentinel config-epoch main ${epoch}`,
    ...(primaryPassword ? [`sentinel auth-pass main ${primaryPassword}`] : []),
  ];
  return startRedis(test, { password, config, args });
}

async function startClusterNode(test, others, options) {
  const bus = await freePort();
  const args = ['--cluster-enabled', 'yes', '--cluster-port', bus, ...(options.args ?? [])];
  const node = Object.assign(await startRedis(test, { ...options, args }), { bus });
  node.id = await node.call('cluster', 'myid');
  await node.call('cluster', 'set-config-epoch', others.length + 1);
  return node;
}

async function meet(nodes) {
  for (const [index, node] of nodes.entries())
    for (const other of nodes.slice(0, index))
      await node.call('cluster', 'meet', HOST, other.port, other.bus);
  for (const node of nodes) {
    await until(async () => {
      const [known, info] = [await node.call('cluster', 'nodes'), await node.call('cluster', 'info')];
      return nodes.every(({ id }) => known.includes(id)) && info.includes('cluster_state:ok');
    });
  }
}

/** A cluster of primaries that share the slots evenly. */
export async function startCluster(test, size = 3, options = {}) {
  const nodes = [];
  for (const index of range(size)) {
    const [first, next] = [index, index + 1].map((share) => Math.floor((16_384 * share) / size));
    nodes.push(await startClusterNode(test, nodes, options));
    await nodes[index].call('cluster', 'addslotsrange', first, next - 1);
  }
  await meet(nodes);
  return { url: nodes[0].url, nodes };
}

/** Adds a node that has no slots. */
export async function joinCluster(test, { nodes }, options = {}) {
  nodes.push(await startClusterNode(test, nodes, options));
  await meet(nodes);
  return nodes.at(-1);
}

/** A broker that is closed after the test. */
export function redisBroker({ url }, options) {
  const broker = new RedisBroker({ url, ...options });
  afterTest(() => broker.close());
  return broker;
}

/**
 * A way to a server that a test can break: `cut` drops what is open, `mute` loses the server's answers, and `target`
 * is the port that new connections lead to.
 */
export async function redisProxy({ port }) {
  const sockets = new Set();
  const proxy = {
    target: port,
    blocked: false,
    mute: false,
    cut: () => sockets.forEach((socket) => socket.destroy()),
  };
  const server = createServer({ noDelay: true }, (near) => {
    if (proxy.blocked) return near.destroy();
    const far = connect({ port: proxy.target, host: HOST, noDelay: true });
    near.pipe(far).on('data', (bytes) => proxy.mute || near.write(bytes));
    for (const socket of [near, far]) {
      sockets.add(socket.on('error', () => {}));
      socket.on('close', () => [near, far].forEach((end) => sockets.delete(end.destroy())));
    }
  }).listen(0, HOST);
  await once(server, 'listening');
  afterTest(() => proxy.cut(server.close()));
  return Object.assign(proxy, { url: `redis://${HOST}:${server.address().port}` });
}
