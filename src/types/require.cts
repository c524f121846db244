// An ES module would need `import.meta` to make a `require`, and neither a CommonJS build nor a CommonJS bundle has
// that. Bundlers do not follow calls of this export, so it finds only the packages that are installed at run time.
export = require;
