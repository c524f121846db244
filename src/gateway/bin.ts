#!/usr/bin/env node
import { main } from './command/cli.js';

void main(process.argv.slice(2), process.env).then((code) => (process.exitCode = code));
