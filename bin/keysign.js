#!/usr/bin/env node
// git starts this once or twice a commit, so start-up is the cost. Hence CommonJS, and a loader of its own for the
// build's pieces: Node's `require` spends longer finding a file than V8 spends compiling it.
const { existsSync, readFileSync, statSync } = process.getBuiltinModule('node:fs');
const { Script } = process.getBuiltinModule('node:vm');

const program = `${__dirname}/../dist/program`;
// Compiled code fits only the very Node that made it, and V8 does not notice every difference. See scripts/compile.js.
const compiled = `${program}/${process.version}-${process.platform}-${process.arch}-${statSync(process.execPath, { throwIfNoEntry: false })?.size}`;
const pieces = new Map();

function load(name) {
  if (!name.startsWith('./')) return process.getBuiltinModule(name) ?? require(name);
  if (!pieces.has(name)) {
    const filename = `${program}/${name}`;
    const piece = { exports: {} };
    pieces.set(name, piece);
    const saved = `${compiled}/${name}.v8`;
    const cachedData = existsSync(saved) ? readFileSync(saved) : undefined;
    new Script(readFileSync(filename, 'utf8'), { filename, cachedData }).runInThisContext()(piece, load, loadLater);
  }
  return pieces.get(name).exports;
}

async function loadLater(name) {
  return load(name);
}

const { main, processContext } = load('./main.cjs');

// If the event loop empties before main has answered, the process exits with this code, and so never with success.
process.exitCode = 2;
main(processContext(__filename)).then((code) => {
  process.exitCode = code;
});
