// git is the judge of what each repository has before a global set-up, after it, and after --undo.
import { expect, test } from 'vitest';
import { SCALED, scenarios } from '../../support/property.js';
import { sandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

const PLACES = ['work/a', 'work/oss/b', 'client/c', 'home/d'];
const include = (place, path) => `[includeIf "gitdir:~/${place}"]\n\tpath = ~/${path}\n`;
const setting = (name, value) => `[${name.split('.')[0]}]\n\t${name.split('.')[1]} = ${value}\n`;

async function machine() {
  const box = sandbox();
  Object.assign(box.env, { GIT_CONFIG_NOSYSTEM: '0', GIT_CONFIG_SYSTEM: box.write('system', '') });
  await Promise.all([sshKey(box), ...PLACES.map((place) => box.git('init', '--quiet', place))]);
  return box;
}

/** For each place, every setting with its values in order, and the file that the last is from. */
function everywhere(box) {
  const read = async (place) => {
    const found = {};
    for (const line of (await box.git('-C', place, 'config', '--list', '--show-origin')).split('\n')) {
      const [, file, name, value] = /^(.*?)\t(.*?)=(.*)/.exec(line);
      found[name] = { file, value, all: [...(found[name]?.all ?? []), value] };
    }
    return found;
  };
  return Promise.all(PLACES.map(read));
}

async function setUp(box, ...args) {
  const result = await box.call(['setup', '--no-agent', ...args]);
  expect(result.status, result.stderr).toBe(0);
  return result.stdout;
}

test('whatever an identity gives a repository stays, in any arrangement of files', SCALED, async () => {
  const box = await machine();
  const start = box.read('.gitconfig');
  await scenarios(3, async ({ below, pick, some }) => {
    let count = 0;
    const values = {
      'user.email': () => `dev${++count}@example.com`,
      'user.signingkey': () => `key${++count}`,
      'gpg.format': () => pick(['ssh', 'openpgp', 'x509']),
      'commit.gpgsign': () => pick(['yes', 'no']),
      'credential.helper': () => `helper${++count}`,
    };
    const settings = (percent) => some(Object.keys(values), percent).map((name) => setting(name, values[name]()));
    function text(depth, isConditional) {
      const parts = settings(isConditional ? 50 : 15);
      for (let left = depth > 0 ? below(3) : 0; left > 0; left--) {
        const place = pick(['work/', 'work/', 'work/oss/', 'client/', null]);
        const path = `${isConditional || place ? 'identity' : 'plain'}${++count}`;
        box.write(path, text(depth - 1, path.startsWith('identity')));
        parts.splice(below(parts.length + 1), 0, place ? include(place, path) : setting('include.path', `~/${path}`));
      }
      return parts.join('');
    }
    box.write('system', text(1, false));
    box.write('.config/git/config', text(2, false));
    const original = start + text(3, false);
    box.write('.gitconfig', original);

    const before = await everywhere(box);
    for (const _ of ['first', 'again']) {
      await setUp(box, 'key');
      for (const [index, now] of (await everywhere(box)).entries()) {
        const was = before[index];
        const isOfIdentity = (name) => was[name]?.file.includes('/identity');
        for (const name of ['user.email', 'credential.helper']) expect(now[name]?.all).toEqual(was[name]?.all);
        for (const name of ['user.signingkey', 'gpg.format', 'commit.gpgsign']) {
          if (isOfIdentity(name)) expect(now[name].value, name).toBe(was[name].value);
          // A value that was overridden does not come back.
          else expect(now[name].file, name).not.toMatch(/\/identity\d/);
        }
        if (isOfIdentity('user.signingkey') && !now['gpg.format'].file.includes('/plain'))
          expect(now['gpg.format'].value).toBe(was['gpg.format']?.value ?? 'openpgp');
      }
    }
    await box.call(['setup', '--undo']);
    expect([box.read('.gitconfig'), await everywhere(box)]).toEqual([original, before]);
  });
});

test('a narrower or a nested identity in an included file wins as before, and is named', async () => {
  const box = await machine();
  const identity = (name) => `[user]\nemail = ${name}@example.com\nsigningKey = ${name}\n[gpg]\nformat = ssh\n`;
  box.write('.gitconfig', box.read('.gitconfig') + setting('include.path', 'local'));
  box.write('local', include('work/', 'work.inc') + include('work/a/', 'narrow.inc'));
  box.write('work.inc', identity('work') + include('work/oss/', 'oss.inc'));
  box.write('oss.inc', identity('oss') + setting('keysign.gpgProgram', 'own-gpg'));
  await box.config({ 'gpg.program': 'gpg' });
  box.write('narrow.inc', setting('user.email', 'narrow@example.com'));
  const said = await setUp(box, 'key');
  expect(said).toContain('includeIf "gitdir:~/work/oss/" within includeIf "gitdir:~/work/" keeps its own key');
  expect(said).toMatch(/work\/a\/" names no key .* wherever no other includeIf gives one/);
  expect(await box.git('-C', 'work/oss/b', 'config', 'keysign.gpgProgram')).toBe('own-gpg');
  const who = (await everywhere(box)).map((now) => `${now['user.email'].value} ${now['user.signingkey'].value}`);
  expect(who.slice(0, 3)).toEqual([
    'narrow@example.com work',
    'oss@example.com oss',
    `dev@example.com ${box.path('key')}`,
  ]);
});

test.each(['\n', '\r\n'])('undo gives back comments and line ends, and leaves no header (%j)', async (end) => {
  const box = await machine();
  box.write('work.inc', setting('user.signingKey', 'work'));
  const later = `[tag]\n\tgpgSign = false ; "why" not\n[gpg "ssh"]\n\tprogram = "a#b" # old laptop\n`;
  for (const rest of ['', later]) {
    const original =
      `[user]\n\tname = Dev\n\temail = dev@example.com\n${include('work/', 'work.inc')}${rest}`.replaceAll('\n', end);
    box.write('.gitconfig', original);
    await setUp(box, 'key');
    await box.call(['setup', '--undo']);
    expect(box.read('.gitconfig')).toBe(original);
  }
});
