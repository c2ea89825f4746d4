// Signers from a hosting site, against mocks on loopback. Each commit is signed by the stock tools.
import { mkdirSync, readdirSync, statSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { connect } from 'node:net';
import { describe, expect, test } from 'vitest';
import { editKey, exportPublic, gpg, gpgKey, gpgSubkey, revokeKey } from '../../support/gpg.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { listen, startSite } from '../../support/sites.js';
import { sshKey } from '../../support/ssh.js';

const NOREPLY = '7+dev@users.noreply.localhost';
const BY_NAME = 'dev@users.noreply.localhost';
const BOSS = 'boss@example.com';
const TOKEN = 'secret-t0ken';
const START = Math.floor(Date.now() / 1000);
const keys = {};
const signatures = new Map();
let count = 0;

const certificate = async (fingerprint) => ({ fingerprint, armor: await exportPublic(box, fingerprint) });
const box = sharedSandbox(async () => {
  for (const name of ['a', 'b', 'c', 'login']) keys[name] = await sshKey(box, name);
  const own = await gpgKey(box);
  for (const address of [NOREPLY, BOSS]) await gpg(box, ['--quick-add-uid', own, `<${address}>`]);
  keys.pgp = await certificate(own);
  keys.other = await certificate(await gpgKey(box, { userId: `Other <${BOSS}>` }));
  await box.git('init', '--quiet', '--bare', 'commits');
});

/** A commit by that key under that address, which every test's repository can see. */
async function commitBy(key, email, date = START + 30) {
  const id = `${key.fingerprint} ${email} ${date}`;
  const signing = key.path
    ? ['gpg.format=ssh', `user.signingKey=${key.path}`]
    : [`user.signingKey=${key.fingerprint}!`];
  const settings = [...signing, `user.email=${email}`].flatMap((one) => ['-c', one]);
  const args = [...settings, 'commit-tree', '-S', '-m', 'Work', '4b825dc642cb6eb9a060e54bf8d69288fbee4904'];
  if (!signatures.has(id))
    signatures.set(id, await box.ok('git', args, { cwd: 'commits', env: { GIT_COMMITTER_DATE: `${date} +0000` } }));
  return signatures.get(id);
}

/** A repository, a site with the account 7, and a clock that moves a minute with each command. */
async function team(account = { ssh: [keys.a] }) {
  const cwd = `team${++count}`;
  await box.git('init', '--quiet', '--template=', cwd);
  box.write(`${cwd}/.git/objects/info/alternates`, box.path('commits/objects'));
  const site = await startSite(box);
  const dev = { id: 7, name: 'dev', ...account };
  site.accounts.push(dev);
  let time = Math.floor(Date.now() / 1000) + 60;
  const call = (args, env) => {
    time += 60;
    // The clock ticks as it is read, so that no command waits for a retired key's last second to end.
    return box.call(args, { cwd, env: { ...site.env, ...env }, now: () => time++ });
  };
  const files = () =>
    Object.fromEntries(
      readdirSync(box.path(cwd), { recursive: true })
        .filter((name) => statSync(box.path(`${cwd}/${name}`)).isFile())
        .map((name) => [name, box.read(`${cwd}/${name}`)]),
    );
  const path = (name) => `${cwd}/${name}`;
  return {
    ...{ cwd, site, dev, files, path, call },
    allowed: path('.git/keysign/allowed_signers'),
    async signers(line, env) {
      const { status, stdout, stderr } = await call(['signers', ...line.split(' ')], env);
      expect(status, stderr).toBe(0);
      return stdout + stderr;
    },
    async refuses(line, message, env) {
      const before = files();
      const { status, stderr } = await call(['signers', ...line.split(' ')], env);
      expect(stderr).toMatch(message);
      expect([status, stderr.match(/error:/g).length, files()]).toEqual([2, 1, before]);
      return stderr;
    },
    async status(key, email = EMAIL, ...options) {
      const { stdout, stderr } = await call(['check', '--json', ...options, await commitBy(key, email)]);
      return stdout ? JSON.parse(stdout).status : stderr;
    },
  };
}

describe('signers add', () => {
  test('trusts the signing keys of a GitHub account, on every page, for two addresses and no other', async () => {
    const t = await team({ ssh: [keys.a, keys.b, { ...keys.login, usage: 'auth' }], gpg: [keys.other, keys.pgp] });
    t.site.pageSize = 1;
    const said = await t.signers(`add ${EMAIL} github:DEV`);
    for (const { fingerprint } of [keys.a, keys.b, keys.pgp]) expect(said).toContain(`key ${fingerprint}, is now in`);
    expect(said).toContain(
      `warning: certificate ${keys.other.fingerprint} is left out: it has no user id for ${EMAIL}`,
    );
    for (const key of [keys.b, keys.pgp]) {
      expect([await t.status(key), await t.status(key, NOREPLY)]).toEqual(['good', 'good']);
      expect(await t.status(key, BOSS)).toBe('wrong-identity');
    }
    expect(await t.status(keys.a, BY_NAME)).toBe('wrong-identity');
    expect([await t.status(keys.login), await t.status(keys.other, BOSS)]).toEqual(['untrusted', 'unknown-key']);
    expect(box.read(t.allowed)).toContain(
      `#keysign-origin site=github url=${t.site.url} account=7 name=dev address=${EMAIL} noreply=${NOREPLY} key=${keys.a.fingerprint}\n${EMAIL},${NOREPLY} ${keys.a.line}\n`,
    );
    await box.ok('git', ['verify-commit', await commitBy(keys.a, EMAIL)], { cwd: t.cwd });

    for (const file of [t.allowed, t.path('.git/keysign/signers')])
      box.write(file, box.read(file).replaceAll('\n', ' \r\n'));
    const before = t.files();
    expect(await t.signers(`add ${EMAIL} github:dev`)).not.toContain('is now');
    expect(await t.signers('sync')).toContain('1 account asked, no file changed');
    expect(t.files()).toEqual(before);
  });

  test("keeps a GitLab key's expiry, and leaves out one that is only for logging in", async () => {
    const expires = new Date((START + 45) * 1000).toISOString();
    const ssh = [
      { ...keys.a, usage: 'signing' },
      { ...keys.b, expires },
      { ...keys.login, usage: 'auth' },
    ];
    const t = await team({ ssh, gpg: [keys.pgp] });
    t.site.pageSize = 2;
    await t.signers(`add ${EMAIL} gitlab:dev`);
    expect([await t.status(keys.a, '7-dev@users.noreply.localhost'), await t.status(keys.pgp)]).toEqual([
      'good',
      'good',
    ]);
    expect([await t.status(keys.b), await t.status(keys.b, EMAIL, '--history')]).toEqual(['expired', 'good']);
    expect([await t.status(keys.login), await t.status(keys.pgp, NOREPLY)]).toEqual(['untrusted', 'wrong-identity']);
    expect(await t.signers('sync')).toBe('keysign: 1 account asked, no file changed\n');

    ssh[0].expires = expires;
    await t.signers('sync');
    expect(await t.status(keys.a)).toBe('expired');
  });

  test('takes a plain list, and sends it no token', async () => {
    const t = await team();
    t.site.files = { '/dev.keys': `# Note: for logins\r\n${keys.a.line} laptop\r\n`, '/dev.gpg': keys.pgp.armor };
    for (const name of ['dev.keys', 'dev.gpg'])
      await t.signers(`add ${EMAIL} ${t.site.url}/${name}`, { GITHUB_TOKEN: TOKEN, GITLAB_TOKEN: TOKEN });
    expect([await t.status(keys.a), await t.status(keys.pgp)]).toEqual(['good', 'good']);
    expect(await t.status(keys.pgp, NOREPLY)).toBe('wrong-identity');
    expect(t.site.requests.filter(({ token }) => token)).toEqual([]);

    t.site.files['/dev.gpg'] =
      '-----BEGIN PGP PUBLIC KEY BLOCK-----\nNote: there are no keys.\n\n\n=twTO\n-----END PGP PUBLIC KEY BLOCK-----';
    await t.signers('sync');
    expect([await t.status(keys.a), await t.status(keys.pgp)]).toEqual(['good', 'expired']);
  });

  test("--forge trusts the site's keys for its committer alone, an expired one for its time", async () => {
    const t = await team();
    const userId = 'GitHub <noreply@github.com>';
    const old = { fingerprint: await gpgKey(box, { userId, at: '20200101', expires: '1y' }) };
    const current = { fingerprint: await gpgKey(box, { userId: 'GitHub (web) <noreply@github.com>' }) };
    await gpg(box, ['--quick-add-uid', current.fingerprint, `<${BOSS}>`]);
    t.site.files['/web-flow.gpg'] = await gpg(box, ['--armor', '--export', old.fingerprint, current.fingerprint]);
    t.site.files['/api/v4/web_commits/public_key'] = JSON.stringify({ public_key: keys.c.line });
    expect(await t.signers('add --forge github', { GITHUB_TOKEN: TOKEN })).toMatch(/ended on 2020-12-30/);
    await t.signers('add --forge gitlab');
    expect([await t.status(current, 'noreply@github.com'), await t.status(current, BOSS)]).toEqual([
      'good',
      'wrong-identity',
    ]);
    expect([await t.status(keys.c, 'noreply@gitlab.com'), await t.status(keys.c)]).toEqual(['good', 'wrong-identity']);

    const program = box.script('gpg-in-2020', 'exec gpg --faked-system-time 20200601T000000! "$@"');
    const then = await box.ok(
      'git',
      [
        '-c',
        `gpg.program=${program}`,
        'commit-tree',
        `-S${old.fingerprint}`,
        '-m',
        'Merge',
        '4b825dc642cb6eb9a060e54bf8d69288fbee4904',
      ],
      { cwd: t.cwd, env: { GIT_COMMITTER_DATE: '2020-06-01T00:00:00Z', GIT_COMMITTER_EMAIL: 'noreply@github.com' } },
    );
    expect([(await t.call(['check', '--history', then])).status, (await t.call(['check', then])).status]).toEqual([
      0, 1,
    ]);
    expect(await t.signers('sync')).toContain('2 accounts asked, no file changed');
  });

  test('--forge with a URL asks for the address where the key does not tell one', async () => {
    const t = await team();
    t.site.files = {
      '/api/v1/signing-key.gpg': keys.other.armor,
      '/many.gpg': keys.pgp.armor,
      '/key.pub': keys.c.line,
    };
    await t.signers(`add --forge ${t.site.url}`);
    for (const name of ['many.gpg', 'key.pub'])
      await t.refuses(`add --forge ${t.site.url}/${name}`, /give the address too/);
    await t.signers(`add ${EMAIL} --forge ${t.site.url}/key.pub`);
    expect([await t.status(keys.other, BOSS), await t.status(keys.c)]).toEqual(['good', 'good']);
  });

  test('refuses what names no one account and address', async () => {
    const t = await team();
    t.site.accounts.push({ id: 8, name: 'org', type: 'Organization' }, { id: 9, name: 'bare', state: 'blocked' });
    for (const [line, message] of [
      ['add github:dev', /give the address too/],
      [`add github:dev ${EMAIL}`, /the address comes before the key/],
      ['add *@example.com github:dev', /not one email address/],
      [`add ${EMAIL} github:../user/7`, /not the name of an account/],
      [`add ${EMAIL} github:org`, /is an organization/],
      [`add ${EMAIL} github:bare`, /has no signing key/],
      [`add ${EMAIL} gitlab:bare`, /is blocked/],
      [`add ${EMAIL} github:nobody`, /does not exist, or is private/],
      [`add ${EMAIL} gitlab:nobody`, /does not exist, or is private/],
      ['add 8+org@users.noreply.localhost github:dev', /is not an address of dev/],
      [`add --cert-authority ${EMAIL} github:dev`, /cannot be an authority/],
      [`add ${EMAIL} ${t.site.url}/dev.keys?token=${TOKEN}`, /a password or a query/],
      ['add --forge sourcehut', /github, gitlab, or by the URL/],
    ])
      expect(await t.refuses(line, message)).not.toContain(TOKEN);
    await t.signers(`add ${EMAIL} github:dev`);
    box.write(t.path('github:dev'), keys.c.line);
    await t.refuses(`add ${EMAIL} github:dev`, /and also a file here/);
  });

  test('lets no title, comment or user id become a line of its own', async () => {
    const t = await team();
    const forged = `keysign-origin site=list url=${t.site.url}/evil.keys address=${EMAIL} key=${keys.a.fingerprint}`;
    const title = `x\n${BOSS} ${keys.c.line}\n#${forged}\n\x1b[2J`;
    t.dev.ssh = [{ line: `${keys.a.line} ${title}`, title }];
    t.dev.gpg = [await certificate(await gpgKey(box, { userId: `${forged} <${EMAIL}>` }))];
    for (const site of ['github', 'gitlab']) expect(await t.signers(`add ${EMAIL} ${site}:dev`)).not.toContain('\x1b');
    expect(await t.signers('sync')).toContain('2 accounts asked, no file changed');
    expect([await t.status(keys.a), await t.status(keys.c, BOSS)]).toEqual(['good', 'untrusted']);
  });
});

describe('a site that fails', () => {
  const answer =
    (status, body = '', headers = {}) =>
    (response) =>
      response.writeHead(status, headers).end(body);
  const reset = String(START + 3600);
  test.each([
    ['is silent', () => {}, /did not answer within/, { KEYSIGN_TIMEOUT: '0.4' }],
    [
      'has a rate limit',
      answer(403, '{}', { 'x-ratelimit-remaining': '0', 'x-ratelimit-reset': reset }),
      /rate limit.*\n.*after 2/,
    ],
    ['throttles', answer(429, '', { 'retry-after': '60' }), /rate limit/],
    ['hides the account', answer(404), /does not exist, or is private/],
    ['refuses the token', answer(401, `{"message":"${TOKEN}"}`), /status 401.*\n.*check that the token/],
    ['sends HTML', answer(200, `\n<!DOCTYPE html><p>${TOKEN}`), /a page of HTML/],
    ['sends nothing', answer(200), /it is empty/],
    ['sends too much', answer(200, ' '.repeat(9 << 20)), /larger than 8 MiB/],
    ['sends half of its JSON', answer(200, '[{"key":"'), /not JSON/],
    [
      'repeats the token',
      answer(200, JSON.stringify([{ raw_key: `-----BEGIN ${TOKEN}-----\n` }])),
      /repeats the token/,
    ],
    ['sends no list', answer(200, '{}'), /not a list/],
    ['sends a damaged key', answer(200, '[{"raw_key":"-----BEGIN PGP PUBLIC KEY BLOCK-----"}]'), /cut short/],
    ['has no last page', answer(200, '[]', { link: '<?page=2>; rel="next"' }), /100 pages/],
    ['goes on elsewhere', answer(200, '[]', { link: '<http://127.0.0.1:1/>; rel="next"' }), /on another host/],
  ])('and %s gives one error, and changes no file', async (_, respond, message, env) => {
    const t = await team();
    t.site.accounts.push({ id: 8, name: 'ops', ssh: [keys.c] });
    await t.signers(`add ${EMAIL} github:dev`);
    await t.signers('add ops@example.com github:ops');
    t.dev.ssh = [keys.b];
    t.site.fault = ({ pathname }, response) => pathname.endsWith('/ops/gpg_keys') && (respond(response) || true);
    for (const line of ['add second@example.com github:ops', 'sync']) {
      const said = await t.refuses(line, message, { ...env, GH_TOKEN: TOKEN });
      expect(said).not.toContain(TOKEN);
      expect(said.includes('gone for good')).toBe(line === 'sync' && said.includes('does not exist'));
    }
    t.site.fault = null;
    expect(await t.signers('sync')).toContain('1 file changed');
  });

  test('or a file that is locked, leaves the other files alone too', async () => {
    const t = await team({ ssh: [keys.a], gpg: [keys.pgp] });
    await t.signers(`add ${EMAIL} github:dev`);
    Object.assign(t.dev, { ssh: [keys.b], gpg: [] });
    const lock = box.write(t.path('.git/keysign/.signers.lock'), '');
    await t.refuses('sync', /being changed by another program/);
    await box.ok('rm', [lock]);
    expect(await t.signers('sync')).toContain('2 files changed');
  });
});

describe('signers sync', () => {
  test('adds new keys, and retires those that have gone with their past intact', async () => {
    const t = await team({ ssh: [keys.a], gpg: [keys.pgp] });
    await t.signers(`add ${EMAIL} github:dev`);
    Object.assign(t.dev, { ssh: [keys.b], gpg: [] });
    const before = t.files();
    expect(await t.signers('sync --dry-run')).toMatch(
      /dry run: .* counts until.*dry run: .* is now in.*2 files would change/s,
    );
    expect(t.files()).toEqual(before);
    await t.signers('sync');
    for (const key of [keys.a, keys.pgp]) {
      expect([await t.status(key), await t.status(key, NOREPLY)]).toEqual(['expired', 'expired']);
      expect(await t.status(key, EMAIL, '--history')).toBe('good');
    }
    expect(await t.status(keys.b)).toBe('good');

    // An account may be without a key for a while. One that was retired comes back only when it is asked for.
    t.dev.ssh = [];
    await t.signers('sync');
    Object.assign(t.dev, { ssh: [keys.a, keys.c], gpg: [keys.pgp] });
    expect(await t.signers('sync')).toContain(`key ${keys.a.fingerprint} of github:dev is left out: it was retired`);
    expect([await t.status(keys.a), await t.status(keys.pgp), await t.status(keys.c)]).toEqual([
      'expired',
      'expired',
      'good',
    ]);
    await t.signers(`add ${EMAIL} github:dev`);
    expect([await t.status(keys.a), await t.status(keys.pgp, NOREPLY)]).toEqual(['good', 'good']);
    expect(await t.signers('sync')).toContain('no file changed');
  });

  const edit = (t, change) => box.write(t.allowed, change(box.read(t.allowed)));
  test.each([
    ['retired', (t) => t.signers(`remove ${keys.a.fingerprint}`), 'expired'],
    ['revoked', (t) => t.signers(`remove --compromised ${keys.a.fingerprint}`), 'revoked'],
    ['deleted', (t) => edit(t, (text) => text.replace(`${EMAIL},${NOREPLY} ${keys.a.line}\n`, '')), 'untrusted'],
  ])('never brings back a key that was %s by hand, and takes the next', async (_, withdraw, status) => {
    const t = await team({ ssh: [keys.a, keys.b] });
    await t.signers(`add ${EMAIL} github:dev`);
    await withdraw(t);
    t.dev.ssh.push(keys.c);
    for (const line of ['sync', `add ${EMAIL} github:dev`, `add ${EMAIL} gitlab:dev`]) {
      expect(await t.signers(line)).toMatch(/is left out: it (was removed by hand|is revoked)/);
      expect([await t.status(keys.a), await t.status(keys.c)]).toEqual([status, 'good']);
    }
  });

  test('does not bring back a key that was retired before the site had it, nor an address that was taken away', async () => {
    const t = await team({ ssh: [keys.a] });
    await t.signers(`add ${EMAIL} ${keys.b.path}.pub`);
    await t.signers(`remove ${keys.b.fingerprint}`);
    await t.signers(`add ${EMAIL} github:dev`);
    await t.signers(`remove ${NOREPLY}`);
    t.dev.ssh.push(keys.b, keys.c);
    await t.signers('sync');
    expect([await t.status(keys.b), await t.status(keys.c)]).toEqual(['expired', 'good']);
    expect([await t.status(keys.a, NOREPLY), await t.status(keys.c, NOREPLY)]).toEqual(['expired', 'wrong-identity']);
  });

  test.each([
    ['by signers remove', (t) => t.signers(`remove ${EMAIL}`)],
    ['in an editor', (t) => edit(t, (text) => text.replace(`\n${EMAIL},`, '\n'))],
  ])('drops an account, with its noreply address, once its address is removed %s', async (_, remove) => {
    const t = await team();
    await t.signers(`add ${EMAIL} github:dev`);
    await remove(t);
    t.dev.ssh.push(keys.b);
    t.site.requests.length = 0;
    await t.signers('sync');
    expect([await t.status(keys.a, NOREPLY), await t.status(keys.b), t.site.requests]).toEqual([
      'expired',
      'untrusted',
      [],
    ]);
    await t.signers(`add ${EMAIL} github:dev`);
    expect(await t.status(keys.b)).toBe('good');
  });

  test('signers remove takes the noreply address at once, and holds for an account that has no key just then', async () => {
    const t = await team({ ssh: [keys.a], gpg: [keys.pgp] });
    await t.signers(`add ${EMAIL} github:dev`);
    expect(await t.signers(`remove ${EMAIL}`)).toContain(`github:dev is no longer followed for ${EMAIL}`);
    expect([await t.status(keys.a, NOREPLY), await t.status(keys.pgp, NOREPLY)]).toEqual(['expired', 'expired']);
    await t.signers(`add ${EMAIL} github:dev`);
    expect([await t.status(keys.a, NOREPLY), await t.status(keys.pgp)]).toEqual(['good', 'good']);

    Object.assign(t.dev, { ssh: [], gpg: [] });
    await t.signers('sync');
    await t.signers(`remove ${EMAIL}`);
    t.dev.ssh = [keys.b];
    await t.signers('sync');
    expect(await t.status(keys.b)).toBe('untrusted');
  });

  test('follows a GitHub account by its number when its name changes hands', async () => {
    const t = await team({ ssh: [keys.a], created: '2012-01-01T00:00:00Z' });
    await t.signers(`add ${EMAIL} github:dev`);
    expect(await t.status(keys.a, BY_NAME)).toBe('good');
    Object.assign(t.dev, { name: 'renamed', ssh: [keys.a, keys.b] });
    t.site.accounts.push({ id: 8, name: 'dev', ssh: [keys.c], created: '2013-01-01T00:00:00Z' });
    await t.refuses(`add ${EMAIL} github:dev`, /follows the account 7 \(dev\), and github:dev is now the account 8/);

    expect(await t.signers('sync')).toContain('github:dev, the account 7, is now renamed');
    expect([await t.status(keys.b), await t.status(keys.c)]).toEqual(['good', 'untrusted']);
    expect([await t.status(keys.a, BY_NAME), await t.status(keys.b, BY_NAME)]).toEqual(['expired', 'wrong-identity']);
    for (const address of [NOREPLY, '7+renamed@users.noreply.localhost'])
      expect(await t.status(keys.a, address)).toBe('good');
    expect(await t.status(keys.a, 'renamed@users.noreply.localhost')).toBe('wrong-identity');
    expect(await t.signers('sync')).toContain('no file changed');

    await t.signers(`add ${BOSS} github:dev`);
    expect([await t.status(keys.c, BOSS), await t.status(keys.c, BY_NAME)]).toEqual(['good', 'wrong-identity']);
  });

  test('takes no keys from a name that changes hands while they are read', async () => {
    const t = await team();
    await t.signers(`add ${EMAIL} github:dev`);
    t.site.fault = ({ pathname }) => {
      if (pathname.endsWith('ssh_signing_keys'))
        t.site.accounts = [
          { id: 7, name: 'x' },
          { id: 8, name: 'dev', ssh: [keys.c] },
        ];
    };
    await t.refuses('sync', /was renamed while its keys were read/);
  });

  test.each([undefined, TOKEN])('follows a GitLab account by its number, with the token %s', async (token) => {
    const t = await team();
    await t.signers(`add ${EMAIL} gitlab:dev`);
    Object.assign(t.dev, { name: 'renamed', ssh: [keys.b] });
    t.site.accounts.push({ id: 8, name: 'dev', ssh: [keys.c] });
    await t.signers('sync', { GITLAB_TOKEN: token });
    expect([await t.status(keys.a), await t.status(keys.b), await t.status(keys.c)]).toEqual([
      'expired',
      'good',
      'untrusted',
    ]);
    expect(t.site.requests.at(-1).token).toBe(token);
  });

  test('adds from a plain list only while that has a key that it had before', async () => {
    const t = await team();
    const publish = (...list) => Object.assign(t.site.files, { '/dev.keys': list.map(({ line }) => line).join('\n') });
    publish(keys.a);
    await t.signers(`add ${EMAIL} ${t.site.url}/dev.keys`);
    publish(keys.a, keys.b);
    await t.signers('sync');
    expect(await t.status(keys.b)).toBe('good');
    publish();
    await t.refuses('sync', /it is empty/);
    publish(keys.c);
    expect(await t.signers('sync')).toContain('it may have changed hands');
    expect([await t.status(keys.b), await t.status(keys.c)]).toEqual(['expired', 'untrusted']);
    await t.signers(`add ${EMAIL} ${t.site.url}/dev.keys`);
    expect(await t.status(keys.c)).toBe('good');
  });

  test('keeps a key that one site has dropped and another still has, and ends a copy in another account alone', async () => {
    const t = await team();
    t.site.accounts.push({ id: 8, name: 'copycat', ssh: [keys.a] });
    t.site.files['/dev.keys'] = `${keys.a.line}\n${keys.b.line}`;
    for (const line of [`${EMAIL} github:dev`, `${EMAIL} ${t.site.url}/dev.keys`, `${BOSS} github:copycat`])
      await t.signers(`add ${line}`);
    t.dev.ssh = t.site.accounts[1].ssh = [];
    await t.signers('sync');
    expect([await t.status(keys.a), await t.status(keys.a, NOREPLY), await t.status(keys.a, BOSS)]).toEqual([
      'good',
      'expired',
      'expired',
    ]);
    t.site.files['/dev.keys'] = keys.b.line;
    await t.signers('sync');
    expect([await t.status(keys.a), await t.status(keys.b)]).toEqual(['expired', 'good']);
  });

  test("follows a certificate's subkeys and its revocation, and keeps one that GitHub withholds", async () => {
    const primary = await gpgKey(box, { userId: `Renewed <${EMAIL}>` });
    const t = await team({ gpg: [await certificate(primary)] });
    const publish = async (change) => {
      t.dev.gpg = [{ ...(await certificate(primary)), ...change }];
      await t.signers('sync');
    };
    await t.signers(`add ${EMAIL} github:dev`);
    const subkey = { fingerprint: await gpgSubkey(box, primary) };
    for (const key of [subkey, { fingerprint: primary }]) await commitBy(key, EMAIL);
    await publish();
    await publish({ armor: null });
    expect(await t.status(subkey)).toBe('good');
    await editKey(box, primary, [`key ${subkey.fingerprint}`, 'delkey', 'y']);
    await publish();
    expect([await t.status(subkey), await t.status({ fingerprint: primary })]).toEqual(['expired', 'good']);
    await revokeKey(box, primary);
    await publish({ revoked: true });
    expect(await t.status({ fingerprint: primary }, EMAIL, '--history')).toBe('revoked');
  });

  test('edits .keysign where there is one, and keeps a maintainer a maintainer', async () => {
    const t = await team();
    t.site.accounts.push({ id: 8, name: 'ops', ssh: [keys.c] });
    await t.signers(`add --signers .keysign/maintainers/ ${EMAIL} github:dev`);
    await t.signers('add ops@example.com github:ops');
    Object.assign(t.dev, { ssh: [keys.b], gpg: [keys.pgp] });
    await t.signers('sync');
    expect(
      Object.keys(t.files())
        .filter((name) => /keysign/.test(name))
        .sort(),
    ).toEqual([
      `.keysign/maintainers/${EMAIL}`,
      `.keysign/maintainers/${EMAIL}.asc`,
      '.keysign/signers/ops@example.com',
    ]);
    expect(await t.status(keys.b, EMAIL, '--signers', '.keysign/maintainers')).toBe('good');
    await t.signers('remove ops@example.com');
    expect(await t.signers('list')).toMatch(/expired .* ops@example.com/);
  });

  test("sends a token only where the user's variables say, whatever a checkout's lines say", async () => {
    const [t, own] = [await team(), await startSite(box)];
    mkdirSync(box.path(t.path('.keysign')));
    for (const site of ['github', 'gitlab']) await t.signers(`add ${EMAIL} ${site}:dev`);
    const tokens = { GITHUB_TOKEN: TOKEN, GITLAB_TOKEN: TOKEN };
    const seen = async (env) => {
      t.site.requests.length = 0;
      expect(await t.signers('sync', { ...tokens, ...env })).not.toContain(TOKEN);
      return [...new Set(t.site.requests.map(({ token }) => token))];
    };
    expect(await seen(own.env)).toEqual([undefined]);
    expect(await seen()).toEqual([`Bearer ${TOKEN}`, TOKEN]);
    expect(JSON.stringify(t.files())).not.toContain(TOKEN);
  });

  test('does not write through a link in .keysign', async () => {
    const t = await team();
    await t.signers(`add --signers personal ${EMAIL} github:dev`);
    mkdirSync(box.path(t.path('.keysign/signers')), { recursive: true });
    symlinkSync('../../personal', box.path(t.path('.keysign/signers/link')));
    t.dev.ssh.push(keys.b);
    for (const line of ['sync', `add ${EMAIL} github:dev`, `remove ${EMAIL}`])
      await t.refuses(line, /is a symbolic link/);
    await t.signers('sync --signers personal');
  });

  test('takes nothing for an origin line that has no key beside it, and refuses one that is damaged', async () => {
    const t = await team();
    await t.signers(`add ${EMAIL} ${keys.b.path}.pub`);
    const line = `#keysign-origin site=github url=${t.site.url} account=7 name=dev address=${BOSS} key=${keys.a.fingerprint}`;
    edit(t, (text) => `${text}${line}\n`);
    expect(await t.signers('sync')).toContain('0 accounts asked, no file changed');
    expect(await t.status(keys.a, BOSS)).toBe('untrusted');
    edit(t, (text) => text.replace('account=7', 'account=seven'));
    await t.refuses('sync', /allowed_signers:2: it starts with #keysign-origin, and is not/);
    expect(await t.status(keys.b)).toBe('good');
  });
});

test('a list comes through a proxy, and only over TLS that is trusted', async () => {
  const t = await team();
  const request = 'req -x509 -newkey ed25519 -nodes -subj /CN=site.test -addext subjectAltName=DNS:site.test';
  await box.ok('openssl', `${request} -keyout tls.key -out tls.pem`.split(' '));
  const identity = { key: box.read('tls.key'), cert: box.read('tls.pem') };
  const port = await listen(
    box,
    createSecureServer(identity, (_, response) => response.end(keys.a.line)),
  );
  // Whatever it is asked for, it leads to the test's own server.
  const proxy = createServer().on('connect', (_, client) => {
    client.write('HTTP/1.1 200 OK\r\n\r\n');
    client.pipe(connect(port, '127.0.0.1').on('error', () => {})).pipe(client);
  });
  const env = { https_proxy: `http://127.0.0.1:${await listen(box, proxy)}` };
  const line = `add ${EMAIL} https://site.test/dev.keys`;
  await t.refuses(line, /TLS certificate .* is not accepted/, env);
  await t.signers(line, { ...env, NODE_EXTRA_CA_CERTS: box.path('tls.pem') });
  expect(await t.status(keys.a)).toBe('good');
});

test("a key's type is not quoted from a reply", async () => {
  const t = await team();
  const odd = { line: `odd-type ${Buffer.from('\0\0\0\x08odd-type\0\0\0\x01a').toString('base64')}` };
  t.dev.ssh.push(odd);
  const said = await t.signers(`add ${EMAIL} github:dev`);
  expect(said).toContain('an SSH key is left out');
  expect(said).not.toContain('odd-type');
  expect(await t.status(keys.a)).toBe('good');
});

describe('the two directories of a policy', () => {
  const [SIGNERS, MAINTAINERS] = ['signers', 'maintainers'].map((role) => `--signers .keysign/${role}/`);
  const statusIn = (t, option, key) => t.status(key, EMAIL, ...option.split(' '));

  async function promoted() {
    const t = await team();
    for (const option of [SIGNERS, MAINTAINERS]) await t.signers(`add ${option} ${EMAIL} github:dev`);
    return t;
  }

  test('a removal from one says what stands in the other, and one with no option leaves nothing', async () => {
    const t = await promoted();
    const said = await t.signers(`remove ${SIGNERS} ${EMAIL}`);
    expect(said).toMatch(/no longer followed for \S+ in \S+\/signers/);
    expect(said).toMatch(
      /warning: .* is still listed in \S+\/maintainers\/.*\n.*warning: github:dev is still followed/,
    );
    expect(await statusIn(t, MAINTAINERS, keys.a)).toBe('good');

    expect(await t.signers(`remove ${EMAIL}`)).not.toContain('warning');
    t.dev.ssh.push(keys.b);
    expect(await t.signers('sync')).toContain('0 accounts asked');
    expect(await statusIn(t, MAINTAINERS, keys.a)).toBe('expired');
    expect(await t.signers(`remove ${SIGNERS} ${EMAIL}`)).not.toContain('warning');
  });

  test('a maintainer who is added again gets no entry among the signers', async () => {
    const t = await team();
    await t.signers(`add ${MAINTAINERS} ${EMAIL} github:dev`);
    t.dev.ssh.push(keys.b);
    await t.signers(`add ${EMAIL} github:dev`);
    expect([box.has(t.path('.keysign/signers')), await statusIn(t, MAINTAINERS, keys.b)]).toEqual([false, 'good']);

    await t.signers(`remove ${EMAIL}`);
    await t.signers(`add ${EMAIL} github:dev`);
    expect([await statusIn(t, SIGNERS, keys.b), await statusIn(t, MAINTAINERS, keys.b)]).toEqual(['good', 'expired']);
  });

  test('a key that was removed by hand from one does not come into the other', async () => {
    const t = await team({ ssh: [keys.a, keys.b] });
    await t.signers(`add ${SIGNERS} ${EMAIL} github:dev`);
    await t.signers(`remove ${SIGNERS} ${keys.a.fingerprint}`);
    for (const line of [`add ${MAINTAINERS} ${EMAIL} github:dev`, `sync ${MAINTAINERS}`]) {
      expect(await t.signers(line)).toContain('is left out: it was removed by hand');
      expect(await statusIn(t, MAINTAINERS, keys.a)).toBe('untrusted');
      expect(await statusIn(t, MAINTAINERS, keys.b)).toBe('good');
    }
  });

  test.each([
    [EMAIL, 'a', 'pgp', 'untrusted'],
    [`${EMAIL}.asc`, 'pgp', 'a', 'unknown-key'],
  ])("deleting the file %s keeps its keys out, and the account's others in", async (name, gone, kept, status) => {
    const t = await team({ ssh: [keys.a], gpg: [keys.pgp] });
    await t.signers(`add ${SIGNERS} ${EMAIL} github:dev`);
    expect(await t.signers('sync')).toContain('no file changed');
    await box.ok('rm', [t.path(`.keysign/signers/${name}`)]);
    t.dev.ssh.push(keys.b);
    for (const line of ['sync', `add ${EMAIL} github:dev`]) expect(await t.signers(line)).toContain('removed by hand');
    expect(await statusIn(t, SIGNERS, keys[gone])).toBe(status);
    for (const key of [keys[kept], keys.b]) expect(await statusIn(t, SIGNERS, key)).toBe('good');
  });

  test("a removal reaches both the files in git's settings and the policy", async () => {
    const t = await team({ ssh: [keys.a, keys.b] });
    for (const key of [keys.a, keys.c]) await t.signers(`add ${EMAIL} ${key.path}.pub`);
    await t.signers(`add ${SIGNERS} ${EMAIL} github:dev`);
    expect(await t.signers(`remove --compromised ${keys.a.path}.pub`)).toMatch(
      /in \S+\.git\/.*\n.*in \S+\.keysign\/revoked/,
    );
    const inPolicy = `${SIGNERS} --revoked .keysign/revoked/`;
    expect([await t.status(keys.a), await statusIn(t, inPolicy, keys.a)]).toEqual(['revoked', 'revoked']);
    expect([await t.status(keys.c), await statusIn(t, inPolicy, keys.b)]).toEqual(['good', 'good']);
    for (const key of [keys.b, keys.c]) await t.signers(`remove ${key.fingerprint}`);
    expect([await t.status(keys.c), await statusIn(t, inPolicy, keys.b)]).toEqual(['expired', 'expired']);
    await t.refuses(`remove ${BOSS}`, /no trusted signer/);
  });
});
