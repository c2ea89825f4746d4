// `npm run bench [NAME…]` prints the tables of docs/contributing/performance.md.
import { cpus } from 'node:os';
import { agent } from './agent.js';
import { approvals, resign } from './approvals.js';
import { audit, million } from './audit.js';
import { coldCalls, largeFile } from './calls.js';
import { envelope } from './envelope.js';
import { gitsign } from './gitsign.js';
import { growth } from './growth.js';
import { history } from './history.js';
import { keyring } from './keyring.js';
import { makeKeys } from './keys.js';
import { Bench } from './measure.js';
import { largeMessages } from './messages.js';
import { push } from './push.js';
import { sealed, sealedMillion } from './sealed.js';
import { share } from './share.js';
import { trustFiles } from './trust-files.js';

const BENCHMARKS = {
  calls: coldCalls,
  large: largeFile,
  messages: largeMessages,
  envelope,
  history,
  audit,
  sealed,
  approvals,
  resign,
  gitsign,
  push,
  growth,
  keyring,
  agent,
  share,
  trust: trustFiles,
  million,
  'sealed-million': sealedMillion,
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
if (!names.every((name) => Object.hasOwn(BENCHMARKS, name))) {
  console.error(`usage: npm run bench [${Object.keys(BENCHMARKS).join('|')}]…`);
  process.exit(2);
}
const bench = new Bench();
try {
  console.log(
    `${cpus().length} x ${cpus()[0].model}, Node ${process.version}, ${bench.run(['git', '--version']).trim()}`,
  );
  await makeKeys(bench);
  for (const name of names) {
    const start = performance.now();
    await BENCHMARKS[name](bench);
    console.error(`(${name} took ${Math.round((performance.now() - start) / 1000)} s)`);
  }
} finally {
  bench.close();
}
