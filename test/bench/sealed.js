// Audits and pushes under a sealed policy.
import { cpSync, readFileSync } from 'node:fs';
import { historyCheck, sequoiaLog, sequoiaPolicy, withPolicy } from './audit.js';
import { OPENPGP, SSH } from './keys.js';
import { expectMatches, KEYSIGN, number, printHeading, printRatio, quantile, scaled } from './measure.js';
import { hookCall } from './push.js';
import { repositoryWithPolicy, sealedRepository } from './repository.js';

const SHORT = scaled(10_000, 20);

const checked = (count) => expectMatches(new RegExp(`; ${count} objects checked$`, 'gm'), 1);

export function fullAudit(cwd, root, count) {
  return { words: [KEYSIGN, 'audit', '--full'], cwd, env: withPolicy(root), after: checked(count) };
}

async function wholeHistory(bench) {
  const [maintainers, others] = [readFileSync(bench.path('openpgp.cert')), sequoiaPolicy(bench)];
  const size = { count: SHORT, seals: scaled(100), maintainers, others: others ?? {} };
  const { root } = await sealedRepository(bench, 'sealed', OPENPGP, size);
  const unsealedRoot = await repositoryWithPolicy(bench, 'unsealed', OPENPGP, SHORT, maintainers, size.others);
  const commands = [fullAudit('sealed', root, SHORT), historyCheck('unsealed', unsealedRoot, SHORT)];
  if (others) commands.push(sequoiaLog(bench, 'sealed', root));
  const [ours, unsealed, theirs] = bench.time(commands, scaled(11, 4));
  printHeading(`\`audit --full\`, ${number(SHORT)} OpenPGP commits, ${size.seals} seals`, 'The other');
  printRatio('Against `check --history` with one unsealed policy', ours, unsealed);
  if (theirs) printRatio('Against `sq-git log`', ours, theirs);
}

/** A repository that has been audited `behind` commits before its last. `forget` takes its memory back to that. */
async function audited(bench, cwd, size, behind) {
  const { root, last } = await sealedRepository(bench, cwd, SSH, { ...size, maintainers: bench.read('allowed') });
  const [from, to] = [last.at(-1 - behind), last.at(-1)];
  const moveTo = (id) => bench.run({ words: ['git', 'update-ref', 'refs/heads/main', id], cwd });
  moveTo(from);
  bench.run({ words: [KEYSIGN, 'policy', 'trust', root], cwd });
  const [memory, saved] = [bench.path(`${cwd}/keysign`), bench.path(`${cwd}-memory`)];
  cpSync(memory, saved, { recursive: true });
  return { from, to, moveTo, forget: () => cpSync(saved, memory, { recursive: true }) };
}

async function goingOn(bench) {
  const [long, seals] = [SHORT * 10, scaled(1000)];
  const clone = await audited(bench, 'fetched', { count: long, seals: scaled(100) }, 10);
  clone.moveTo(clone.to);
  const audit = { words: [KEYSIGN, 'audit'], cwd: 'fetched', after: (output) => [checked(10)(output), clone.forget()] };
  const server = await audited(bench, 'served', { count: SHORT, seals }, 1);
  const hook = { ...hookCall(bench, 'served', server.from, server.to), after: server.forget };
  printHeading('Going on from the last audit', 'Empty Node script');
  const rows = [
    [`\`audit\` of 10 new commits on ${number(long)}`, audit],
    [`pre-receive hook, one commit after ${number(seals)} seals`, hook],
  ];
  bench.compare(bench.emptyNode, rows, scaled(21, 4));
}

export async function sealed(bench) {
  await wholeHistory(bench);
  await goingOn(bench);
}

export async function sealedMillion(bench) {
  const commands = [];
  for (const count of [SHORT, SHORT * 100]) {
    const [cwd, size] = [`sealed-${count}`, { count, seals: scaled(100), maintainers: bench.read('allowed') }];
    commands.push(bench.watchMemory(fullAudit(cwd, (await sealedRepository(bench, cwd, SSH, size)).root, count)));
  }
  const [[short], [long]] = [bench.time([commands[0]], 3), bench.time([commands[1]], 1)];
  printHeading(`${number(SHORT * 100)} SSH commits`, `${number(SHORT)} commits`);
  printRatio(`\`audit --full\`, ${scaled(100)} seals (peak ${commands[1].peak} MiB)`, long, [quantile(short, 0.5)]);
}
