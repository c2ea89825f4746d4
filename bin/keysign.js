#!/usr/bin/env node
// CommonJS on purpose: git starts this once or twice a commit, and an ES module entry is slower to start.
const { main, processContext } = require('../dist/keysign.cjs');

// Stays in force if the event loop runs dry before main has answered: that must never look like success.
process.exitCode = 2;
main(processContext()).then((code) => {
  process.exitCode = code;
});
