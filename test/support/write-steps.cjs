// Calls back before each step by which the program changes the disk, so that a test can make that step fail, send a
// signal, or look at what a kill would leave. Loaded with --require, it acts at the first step that matches
// WRITE_STEP: WRITE_STEP_ACTION is a signal to send itself, or a file to make.
const childProcess = require('node:child_process');
const fs = require('node:fs');
const { syncBuiltinESMExports } = require('node:module');

/** `onStep` gets a name such as "rename PATH", and may throw. Returns the function that stops the watching. */
function watchWrites(onStep) {
  const paths = new Map();
  const pathOf = (file) => paths.get(file) ?? file;
  const steps = [
    [fs, 'mkdirSync', (path) => `mkdir ${path}`],
    [fs, 'mkdtempSync', (path) => `mkdir ${path}`],
    [fs, 'openSync', (path, flags) => /[wa]/.test(flags) && `create ${path}`],
    [fs, 'writeFileSync', (file) => `write ${pathOf(file)}`],
    [fs, 'fchmodSync', (fd) => `chmod ${pathOf(fd)}`],
    [fs, 'fsyncSync', (fd) => `flush ${pathOf(fd)}`],
    [fs, 'linkSync', (_, path) => `link ${path}`],
    [fs, 'renameSync', (_, path) => `rename ${path}`],
    [fs, 'rmSync', (path) => fs.existsSync(path) && `remove ${path}`],
    [childProcess, 'spawnSync', (_, args) => args.some((arg) => /^--(add|\w+-all)$/.test(arg)) && 'git config'],
  ];
  let isInside = false;
  const undo = steps.map(([module, name, describe]) => {
    const original = module[name];
    module[name] = (...args) => {
      if (isInside) return original(...args);
      isInside = true;
      try {
        const step = describe(...args);
        try {
          if (step) onStep(step.replace(/(?<=\.scratch-)\w+/, ''));
        } catch (error) {
          if (name === 'spawnSync') return { status: 4, stdout: Buffer.of(), stderr: Buffer.from('failed to write') };
          // A full disk takes what it has room for.
          if (name === 'writeFileSync') original(args[0], args[1].slice(0, args[1].length / 2));
          throw error;
        }
        const result = original(...args);
        if (name === 'openSync') paths.set(result, args[0]);
        return result;
      } finally {
        isInside = false;
      }
    };
    return () => {
      module[name] = original;
    };
  });
  syncBuiltinESMExports();
  return () => {
    for (const one of undo) one();
    syncBuiltinESMExports();
  };
}

const { WRITE_STEP, WRITE_STEP_ACTION } = process.env;
if (WRITE_STEP) {
  let hasActed = false;
  watchWrites((step) => {
    if (hasActed || !new RegExp(WRITE_STEP).test(step)) return;
    hasActed = true;
    if (WRITE_STEP_ACTION.startsWith('SIG')) process.kill(process.pid, WRITE_STEP_ACTION);
    else fs.writeFileSync(WRITE_STEP_ACTION, '');
  });
}

module.exports = { watchWrites };
