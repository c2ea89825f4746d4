// Ends the token helper soon after keysign has gone, even while a module holds its main thread for ever.
import { ppid } from 'node:process';
import { Worker } from 'node:worker_threads';
import { GRACE_MILLISECONDS } from './messages.js';

const LOOK_MILLISECONDS = 250;

/** The worker thread's code. An orphan gets a new parent id; on Windows a child ends with its parent anyway. */
const WATCH = `
  const { parent, look, grace } = require('node:worker_threads').workerData;
  const timer = setInterval(() => {
    if (process.ppid === parent) return;
    clearInterval(timer);
    setTimeout(() => process.kill(process.pid, 'SIGKILL'), grace);
  }, look);`;

export function watchParent(): void {
  const workerData = { parent: ppid, look: LOOK_MILLISECONDS, grace: GRACE_MILLISECONDS };
  // Without the thread, tokens still work, and keysign itself still ends a call that takes too long.
  new Worker(WATCH, { eval: true, workerData, execArgv: [] }).on('error', () => {}).unref();
}
