// Histories whose signers are in the repository.
import { spawnSync } from 'node:child_process';
import { readFileSync, rmSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { floorFor } from './history.js';
import { OPENPGP, SSH } from './keys.js';
import { expectMatches, KEYSIGN, number, printHeading, printRatio, quantile, scaled } from './measure.js';
import { repositoryWithPolicy } from './repository.js';

const SHORT = scaled(10_000, 10);
const LONG = SHORT * 100;

export const withPolicy = (root) => ({ GIT_CONFIG_PARAMETERS: `'keysign.policyRef=main' 'keysign.since=${root}'` });

/** Its policy file, for a repository. Null where `sq-git` is not on PATH. */
export function sequoiaPolicy(bench) {
  if (spawnSync('sq-git', ['version']).error) return null;
  const authorize = ['policy', 'authorize', '--policy-file', 'policy.toml', '--project-maintainer'];
  bench.run(['sq-git', ...authorize, '--cert-file', 'openpgp.cert', 'Dev']);
  return { 'openpgp-policy.toml': bench.read('policy.toml') };
}

export function sequoiaLog(bench, cwd, root) {
  // It would else answer from what it has checked in the last round.
  const forget = () => rmSync(bench.path('sq-cache'), { recursive: true, force: true });
  const env = { XDG_CACHE_HOME: bench.path('sq-cache') };
  return { words: ['sq-git', 'log', '--trust-root', root, 'main'], cwd, env, after: forget };
}

export function historyCheck(cwd, root, count) {
  const after = expectMatches(new RegExp(`^${count} commits checked, all good`, 'g'), 1);
  return { words: [KEYSIGN, 'check', '--history', 'main'], cwd, env: withPolicy(root), after };
}

/** Against sequoia-git. */
export async function audit(bench) {
  const others = sequoiaPolicy(bench);
  if (!others) return console.log('\nsq-git is not on PATH, so `audit` was left out.');
  const [cwd, certificate] = ['audited', readFileSync(bench.path('openpgp.cert'))];
  const root = await repositoryWithPolicy(bench, cwd, OPENPGP, SHORT, certificate, others);
  const [ours, theirs] = [historyCheck(cwd, root, SHORT), sequoiaLog(bench, cwd, root)];
  const floor = {
    words: [...(await floorFor(bench, OPENPGP)), 'audit'],
    cwd,
    env: { UV_THREADPOOL_SIZE: `${availableParallelism()}` },
    after: expectMatches(/^good$/gm, SHORT + 1),
  };
  printHeading(`\`check --history\`, ${number(SHORT)} commits`, '`sq-git log`');
  const rows = { 'OpenPGP, signers in the repository': ours, 'The floor': floor };
  bench.compare(theirs, Object.entries(rows), scaled(11, 4));
}

export async function million(bench) {
  const roots = new Map();
  for (const count of [SHORT, LONG])
    roots.set(count, await repositoryWithPolicy(bench, `long-${count}`, SSH, count, bench.read('allowed')));
  printHeading(`${number(LONG)} SSH commits`, `${number(SHORT)} commits`);
  for (const [where, isInside] of Object.entries({ 'a file': false, 'the repository': true }))
    for (const args of [['log'], ['check', '--history']]) {
      const command = (count) =>
        bench.watchMemory({
          words: [KEYSIGN, ...args, `${roots.get(count)}..main`],
          cwd: `long-${count}`,
          env: isInside ? withPolicy(roots.get(count)) : {},
          after: expectMatches(new RegExp(`^ *${count} (good|commits checked, all good)$`, 'gm'), 1),
        });
      const [short] = bench.time([command(SHORT)], 3);
      const long = command(LONG);
      const [times] = bench.time([long], 1);
      printRatio(`\`${args.join(' ')}\`, signers in ${where} (peak ${long.peak} MiB)`, times, [quantile(short, 0.5)]);
    }
}
