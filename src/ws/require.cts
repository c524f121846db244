// Bundlers and Jest do not know Node's `module.exports` export, so their `require` gets the class from here.
// `#ws` is the ES module for a bundler, which then holds one copy, and the CommonJS build for Jest.
import entry = require('#ws');

export = entry.WebSocket;
