import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';

import { afterTest } from './cleanup.js';

/** The path of a program that a test needs. Without it the test is skipped, or fails in CI. */
export function need(test, ...names) {
  const folders = [...process.env.PATH.split(delimiter), '/usr/sbin'];
  const found = names.flatMap((name) => folders.map((folder) => join(folder, name))).find(existsSync);
  return found ?? missing(test, names[0]);
}

/** Skips a test for want of a system package, or fails it in CI. */
export function missing(test, name) {
  if (process.env.CI) throw new Error(`${name} is not installed`);
  console.log(`      SKIPPED, because ${name} is not installed:`);
  return test.skip();
}

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'tidewire-'));
  afterTest(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

let pem;

/** A self-signed certificate for 127.0.0.1. */
export function certificate(test) {
  const openssl = need(test, 'openssl');
  if (pem) return pem;
  const cwd = tempFolder();
  const args =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1 -keyout key -out cert';
  execFileSync(openssl, args.split(' '), { cwd, stdio: 'pipe' });
  return (pem = {
    cert: readFileSync(join(cwd, 'cert'), 'utf8'),
    key: readFileSync(join(cwd, 'key'), 'utf8'),
  });
}
