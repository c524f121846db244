import { loadOptional } from '../dist/types/load-peer.js';

const CALLS = 200_000;

/** What it costs to enter the kernel here, in microseconds: `getppid` less a function of libc's that stays outside. */
export function emptySystemCall() {
  const libc = process.platform === 'linux' ? loadOptional('koffi')?.load(null) : undefined;
  if (!libc) return undefined;
  const fastest = (name) => {
    const call = libc.func(name, 'int', []);
    const times = Array.from({ length: 7 }, () => {
      const start = performance.now();
      for (let i = 0; i < CALLS; i++) call();
      return performance.now() - start;
    });
    return (Math.min(...times) * 1000) / CALLS;
  };
  return fastest('getppid') - fastest('getpagesize');
}
