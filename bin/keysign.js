#!/usr/bin/env node
// git starts this once or twice a commit, so start-up is the cost. Hence CommonJS, and a loader of its own for the
// build's pieces: Node's `require` spends longer finding a file than V8 spends compiling it.
const { readFileSync } = require('node:fs');
const { compileFunction } = require('node:vm');

const pieces = new Map();

function load(name) {
  if (!name.startsWith('./')) return process.getBuiltinModule(name) ?? require(name);
  if (!pieces.has(name)) {
    const filename = `${__dirname}/../dist/program/${name}`;
    const piece = { exports: {} };
    pieces.set(name, piece);
    compileFunction(readFileSync(filename, 'utf8'), ['module', 'require'], { filename })(piece, load);
  }
  return pieces.get(name).exports;
}

const { main, processContext } = load('./main.cjs');

// Stays in force if the event loop runs dry before main has answered: that must never look like success.
process.exitCode = 2;
main(processContext(__filename)).then((code) => {
  process.exitCode = code;
});
