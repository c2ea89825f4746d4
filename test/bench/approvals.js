// What approvals add to an audit, and `resign` against a signed rebase.
import { EMAIL, KEYS_CREATED, SSH } from './keys.js';
import { expectMatches, KEYSIGN, number, printHeading, scaled } from './measure.js';
import { bareRepository, packed, sealedRepository, signedCommit, treeOf } from './repository.js';
import { fullAudit } from './sealed.js';
import { signerFor } from './signers.js';
import { stranger } from './strangers.js';
import { armor, sshSignature } from './wire.js';

const MERGES = scaled(2000, 4);
/** Three changes, their approval, and the merge. */
const COMMITS = MERGES * 5;
const MODULES = 20;

function configFor(reviewer) {
  const owned = [10, 11, 12].map((name) => `[keysign "path:src/m${name}/*"]\napprovals = 1\napprover = @owners\n`);
  const main = '[keysign "refs/heads/main"]\napprovals = 1\n';
  return `[keysign]\nsealed = true\n[keysign "group:owners"]\nmember = ${reviewer.email}\n${main}${owned.join('')}`;
}

/** Each branch changes one directory, and starts one merge back, so that every merge has two sides to combine. */
async function approvedRepository(bench, cwd) {
  const { sign } = await signerFor(bench, SSH);
  const reviewer = stranger('reviewer@example.com');
  const signAsReviewer = (payload) => armor('SSH SIGNATURE', sshSignature(reviewer.sshPair, payload));
  const [commits, contents] = [[], []];
  const stored = (object) => contents[contents.push(object) - 1];
  const file = (name, text) => ['100644', name, stored(packed('blob', text))];
  const directory = (name, ...entries) => ['40000', name, stored(treeOf(...entries))];
  async function commit(tree, parents, signer = sign, options = {}) {
    commits.push(await signedCommit(signer, tree, parents, commits.length, options));
    return commits.at(-1);
  }

  const [config, maintainers] = [file('config', configFor(reviewer)), file('maintainers', bench.read('allowed'))];
  const signers = file('signers', reviewer.allowedLine);
  const statement = `keysign policy 1\nnumber 1\ndate 2020-01-01T00:00:00Z\ncontent ${treeOf(config, maintainers, signers).id}\n`;
  const seal = file('seal', `${statement}\n${sign(statement, KEYS_CREATED, 'keysign-policy')}`);
  const policy = directory('.keysign', config, maintainers, seal, signers);
  const others = ['a', 'b', 'c', 'd'].map((name) => file(name, name));
  const moduleWith = (index, text) => directory(`m${10 + index}`, ...others, file('work', text));
  const treeWith = (modules) => stored(treeOf(policy, directory('src', ...modules)));

  const first = Array.from({ length: MODULES }, (_, index) => moduleWith(index, 'new\n'));
  const line = [{ modules: first, tip: await commit(treeWith(first), []) }];
  for (let merge = 0; merge < MERGES; merge++) {
    const [start, main, index] = [line.at(-2) ?? line[0], line.at(-1), merge % MODULES];
    let [{ tip }, changed, tree] = [start];
    for (let step = 0; step < 3; step++) {
      changed = moduleWith(index, `${merge} ${step}\n`);
      tree = treeWith(start.modules.with(index, changed));
      tip = await commit(tree, [tip]);
    }
    const trailer = `\nKeysign-Approves: ${start.tip.id}..${tip.id} for refs/heads/main\n`;
    const approval = await commit(tree, [tip], signAsReviewer, { email: reviewer.email, trailer });
    const modules = main.modules.with(index, changed);
    line.push({ modules, tip: await commit(treeWith(modules), [main.tip, approval]) });
  }
  const distinct = new Map(contents.map((object) => [object.id, object]));
  bareRepository(bench, cwd, [...commits.toReversed(), ...distinct.values()], commits.at(-1));
  return commits[0].id;
}

export async function approvals(bench) {
  const size = { count: COMMITS, seals: 0, maintainers: bench.read('allowed') };
  const plain = fullAudit('plain', (await sealedRepository(bench, 'plain', SSH, size)).root, COMMITS);
  const approved = {
    ...fullAudit('approved', await approvedRepository(bench, 'approved'), COMMITS),
    after: expectMatches(/approved by reviewer@example.com$/gm, MERGES * 3),
  };
  printHeading(`\`audit --full\`, ${number(COMMITS)} SSH commits`, 'With no approvals');
  bench.compare(plain, [[`${number(MERGES)} approved merges, and path rules`, approved]], scaled(7, 4));
}

export function resign(bench) {
  const [cwd, count] = ['resigned', scaled(100, 10)];
  const git = (...args) => bench.run({ words: ['git', ...args], cwd });
  const commit = (_, index) =>
    `commit refs/heads/topic\ncommitter Dev <${EMAIL}> ${KEYS_CREATED} +0000\ndata <<.\nChange ${index}\n.\nM 644 inline file\ndata <<.\n${index}\n.\n`;
  bench.run(['git', 'init', '--quiet', '--initial-branch=topic', cwd]);
  bench.run({ words: ['git', 'fast-import'], cwd, input: Array.from({ length: count + 1 }, commit).join('') });
  git('branch', 'main', `topic~${count}`);
  git('config', 'gpg.format', 'ssh');
  git('config', 'user.signingKey', SSH.key);
  const unsigned = git('rev-parse', 'topic').trim();
  git('reset', '--hard');
  function after() {
    git('verify-commit', 'HEAD', `HEAD~${count - 1}`);
    git('reset', '--hard', unsigned);
  }
  const stock = { words: ['git', 'rebase', '--force-rebase', '--gpg-sign', 'main'], cwd, after };
  printHeading(`Signing ${count} commits again`, '`git rebase --gpg-sign` with ssh-keygen');
  bench.compare(stock, [['`keysign resign`', { words: [KEYSIGN, 'resign', 'main'], cwd, after }]], scaled(11, 4));
}
