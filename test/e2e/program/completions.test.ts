// Each script in its own shell. bash and zsh complete only on a terminal, so there the test presses Tab.
import { describe, expect, test } from 'vitest';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox(async () => {
  for (const shell of ['bash', 'zsh', 'fish']) box.write(shell, (await box.call(['completions', shell])).stdout);
  box.write('functions/_keysign', box.read('zsh'));
  box.write('work/release.tar.gz', '');
});

/** What is typed after `keysign`, and what Tab adds to it. */
const CASES = [
  ['ver', 'ify'],
  ['key gen', 'erate'],
  ['help doc', 'tor'],
  ['agent help star', 't'],
  ['--vers', 'ion'],
  ['setup --no-a', 'gent'],
  ['key generate --he', 'lp'],
  ['sign --key key --names', 'pace'],
  ['sign --format o', 'penpgp'],
  ['sign --format=x', '509'],
  ['key export --format p', 'em'],
  ['key generate --tpm --type r', 'sa'],
  ['hook install u', 'pdate'],
  ['completions f', 'ish'],
  ['sign rel', 'ease.tar.gz'],
  ['sign --format ssh rel', 'ease.tar.gz'],
  ['sign --format=ssh rel', 'ease.tar.gz'],
  ['verify --json rel', 'ease.tar.gz'],
  ['verify --signature rel', 'ease.tar.gz'],
  ['verify --signature=rel', 'ease.tar.gz'],
  ['rel', ''],
  ['sign --format rel', ''],
  ['sign --format pe', ''],
  ['sign --compro', ''],
  ['sign -- --names', ''],
  ['completions bash zs', ''],
];
const EXPECTED = CASES.map(([typed, added]) => typed + added);

async function pressTab(shell, load) {
  const terminal = box.terminal(shell, { cwd: 'work' });
  // A function mocks the program, and notes each line as Tab has left it.
  await terminal.answer('', `${load}; keysign() { echo "$*" >>~/lines; }; : >~/lines; PS1='ready''> '\n`);
  for (const [typed] of CASES) await terminal.answer('ready> ', `keysign ${typed}\t\n`);
  await terminal.answer('ready> ', 'exit\n');
  const { stdout } = await terminal.done;
  expect(stdout).not.toMatch(/not found|_keysign\w*:/);
  return box.read('lines').trimEnd().split('\n');
}

describe('commands, options, choices and file names are completed', () => {
  test.each([
    ['bash', 'bash --norc --noprofile', 'eval "$(cat ~/bash)"'],
    ['zsh', 'zsh -f', 'autoload compinit; compinit -u -D; eval "$(cat ~/zsh)"'],
    ['zsh, from fpath', 'zsh -f', 'fpath=(~/functions $fpath); autoload compinit; compinit -u -D'],
  ])('in %s', async (_, shell, load) => {
    expect(await pressTab(shell, load)).toEqual(EXPECTED);
  });

  test('in fish', async () => {
    const script = 'source ~/fish; for line in $argv; complete -C "$line"; echo .; end';
    const lines = CASES.map(([typed]) => `keysign ${typed}`);
    const { stdout, stderr } = await box.run('fish', ['--no-config', '-c', script, ...lines], { cwd: 'work' });
    expect(stderr).toBe('');
    const answers = stdout.split(/^\.\n/m);
    // fish also offers looser matches, which Tab takes only when no word starts with what was typed.
    const completed = CASES.map(([typed], index) =>
      typed.replace(/\S+$/, (last) => {
        const words = answers[index].match(/^[^\t\n]+/gm) ?? [];
        return words.filter((word) => word.startsWith(last)).join('|') || last;
      }),
    );
    expect(completed).toEqual(EXPECTED);
    expect(answers[0]).toContain("verify\tcheck a file's signature\n");
  });
});

test('another shell is refused, with those that are known', async () => {
  expect(await box.call(['completions', 'tcsh'])).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringContaining('bash, zsh, fish'),
  });
});
