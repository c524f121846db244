export { compress, type CompressOptions } from './compress.js';
