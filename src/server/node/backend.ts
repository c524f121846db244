import type { Backend } from '../backend.js';
import { attach } from './attach.js';
import { listen } from './listen.js';

export const nodeBackend: Backend = { name: 'node', listen, attach };
