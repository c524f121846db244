export * from './answers/index.js';
export * from './cookies.js';
export * from './input/index.js';
