// `keysign log` on gitsign's commits, against git with the real gitsign. `npm run test:peers` installs that.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { peer } from '../peers/programs.js';
import { Instance, ISSUER } from '../support/sigstore/instance.js';
import { gitsignVariables, publishRoot } from '../support/sigstore/services.js';
import { EMAIL } from './keys.js';
import { expectMatches, KEYSIGN, number, printHeading, scaled } from './measure.js';
import { bareRepository, signedCommit, treeOf } from './repository.js';

const COMMITS = scaled(1000, 10);
/** git starts gitsign anew for each commit, so its time is scaled up from so many. */
const SAMPLE = scaled(50, 5);

/** In a process of its own, as this one waits for each command. gitsign asks it for the root at every start. */
async function serveRoot(bench, directory) {
  const services = new URL('../support/sigstore/services.js', import.meta.url);
  const script = `console.log((await (await import('${services}')).serve(process.argv[1])).url)`;
  const child = spawn(process.execPath, ['--input-type=module', '--eval', script, directory]);
  bench.cleanups.push(() => child.kill());
  return String(await once(child.stdout, 'data')).trim();
}

export async function gitsign(bench) {
  if (!existsSync(peer('gitsign'))) throw new Error('this needs gitsign; to install it, run: npm run test:peers');
  const [instance, tree, cwd, root] = [new Instance(), treeOf(), 'keyless', bench.path('tuf')];
  const sign = (payload, time) => instance.gitsign(payload, instance.login(EMAIL, { time }));
  const commits = [];
  while (commits.length < COMMITS) commits.push(await signedCommit(sign, tree, commits.slice(-1), commits.length));
  bareRepository(bench, cwd, [...commits.toReversed(), tree], commits.at(-1));
  publishRoot(instance, root);
  bench.run({ words: ['git', 'config', 'keysign.sigstoreRoot', `${root}/targets/trusted_root.json`], cwd });
  const signers = bench.write('keyless-signers', `${EMAIL} sigstore:${ISSUER} ${EMAIL}\n`);

  const stock = {
    words: ['git', '-c', `gpg.x509.program=${peer('gitsign')}`, 'log', `-${SAMPLE}`, '--format=%G?'],
    cwd,
    env: gitsignVariables(await serveRoot(bench, root), root),
    weight: COMMITS / SAMPLE,
    after: expectMatches(/^G$/gm, SAMPLE),
  };
  const ours = { words: [KEYSIGN, 'log', '--signers', signers], cwd, after: expectMatches(/^\w+ +good /gm, COMMITS) };
  printHeading(`\`keysign log\`, ${number(COMMITS)} commits`, 'git with gitsign');
  bench.compare(stock, [['Keyless, each with its log entry', ours]], 3);
}
