// The pre-receive hook on a push of one commit, called as git calls it.
import { readFileSync } from 'node:fs';
import { FORMATS, OPENPGP, SSH } from './keys.js';
import { KEYSIGN, number, printAdded, printHeading, scaled } from './measure.js';
import { mergesAcrossPolicies, signedRepository } from './repository.js';
import { strangers } from './strangers.js';

const MANY = scaled(10_000);

/** A server that has received the objects of one more commit. The hook moves no ref, so it can be run again. */
async function pendingPush(bench, name, format, { refs = 0, signers } = {}) {
  const cwd = `server-${name}`;
  const ids = await signedRepository(bench, cwd, format, refs + 2);
  const [tip, pushed] = ids.slice(-2);
  const branches = ids.slice(0, refs).map((id, index) => `${id} refs/heads/topic-${index}\n`);
  bench.write(`${cwd}/packed-refs`, branches.join(''));
  bench.run({ words: ['git', 'update-ref', 'refs/heads/main', tip], cwd });
  bench.run({ words: ['git', 'pack-refs', '--all'], cwd });
  bench.run({ words: ['git', 'config', 'keysign.signers', signers ?? trustFile(bench, format)], cwd });
  return hookCall(bench, cwd, tip, pushed);
}

export function hookCall(bench, cwd, from, to) {
  bench.run({ words: [KEYSIGN, 'hook', 'install'], cwd });
  return {
    words: [bench.path(`${cwd}/hooks/pre-receive`)],
    cwd,
    env: { GIT_DIR: '.', GIT_CONFIG_GLOBAL: '/dev/null' },
    input: `${from} ${to} refs/heads/main\n`,
  };
}

async function pendingMerges(bench, count) {
  const cwd = `server-merges-${count}`;
  const { root, from, to } = await mergesAcrossPolicies(bench, cwd, SSH, bench.read('allowed').toString(), count);
  for (const [name, value] of Object.entries({ policyRef: 'main', since: root }))
    bench.run({ words: ['git', 'config', `keysign.${name}`, value], cwd });
  return hookCall(bench, cwd, from, to);
}

const trustFile = (bench, { name }) => bench.path({ ssh: 'allowed', openpgp: 'openpgp.cert', x509: 'root.crt' }[name]);

/** The pusher comes last. */
function crowdedTrustFile(bench, format, entryOf) {
  const entries = strangers(MANY - 1).map((stranger) => Buffer.from(entryOf(stranger)));
  return bench.write(`crowd-${format.name}`, Buffer.concat([...entries, readFileSync(trustFile(bench, format))]));
}

export async function push(bench) {
  const plain = new Map();
  for (const format of FORMATS) plain.set(format, await pendingPush(bench, format.name, format));
  printHeading('pre-receive hook, one commit', 'Empty Node script');
  bench.compare(
    bench.emptyNode,
    [...plain].map(([{ label }, hook]) => [label, hook]),
    scaled(11, 4),
  );

  printHeading('pre-receive hook, large server', 'One signer and one ref', 'Added, ms');
  const cases = [
    ['SSH signers', SSH, { signers: crowdedTrustFile(bench, SSH, ({ allowedLine }) => allowedLine) }],
    ['OpenPGP signers', OPENPGP, { signers: crowdedTrustFile(bench, OPENPGP, ({ certificate }) => certificate) }],
    ['refs, each at its own commit', SSH, { refs: MANY }],
  ];
  for (const [index, [label, format, options]] of cases.entries()) {
    const [base, times] = bench.time([plain.get(format), await pendingPush(bench, index, format, options)], 3);
    printAdded(`${number(MANY)} ${label}`, times, base);
  }

  printHeading('pre-receive hook, signers in the repository', 'One merge', 'Added, ms');
  const merges = scaled(1000);
  const [base, times] = bench.time([await pendingMerges(bench, 1), await pendingMerges(bench, merges)], 3);
  printAdded(`${number(merges)} merges across a change of policy`, times, base);
}
