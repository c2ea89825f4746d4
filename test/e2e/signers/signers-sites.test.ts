// `signers add` with the keys of an account on a site, and what happens when the site fails.
import { createServer } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import { connect } from 'node:net';
import { describe, expect, test } from 'vitest';
import { gpg, gpgKey } from '../../support/gpg.js';
import { EMAIL } from '../../support/sandbox.js';
import {
  BOSS,
  BY_NAME,
  box,
  certificate,
  commitBy,
  keys,
  NOREPLY,
  START,
  TOKEN,
  team,
} from '../../support/site-teams.js';
import { listen, startSite } from '../../support/sites.js';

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

  test.each([
    ['Gitea', { '/api/v1/signing-key.pub': 'c' }],
    ['Forgejo', { '/api/v1/signing-key.gpg': null, '/api/v1/signing-key.ssh': 'c' }],
  ])('--forge with a bare URL finds the SSH key of %s, and sync follows it to another format', async (_, files) => {
    const t = await team();
    await t.refuses(`add ${BOSS} --forge ${t.site.url}`, /shows no signing key of its own/);
    for (const [path, key] of Object.entries(files)) t.site.files[path] = keys[key]?.line ?? '';
    await t.refuses(`add --forge ${t.site.url}`, /give the address too/);
    await t.signers(`add ${BOSS} --forge ${t.site.url}/`);
    expect(await t.status(keys.c, BOSS)).toBe('good');
    t.site.files = {};
    await t.refuses('sync', /shows no signing key of its own/);
    t.site.files = { '/api/v1/signing-key.gpg': keys.other.armor, '/api/v1/signing-key.pub': '<html>' };
    await t.refuses('sync', /a page of HTML/);
    delete t.site.files['/api/v1/signing-key.pub'];
    await t.signers('sync');
    expect([await t.status(keys.c, BOSS), await t.status(keys.other, BOSS)]).toEqual(['expired', 'good']);
  });

  test("takes a hidden account's keys from Gitea's API, with a token that goes nowhere else", async () => {
    const t = await team({ ssh: [keys.a, keys.b], isHidden: true });
    const other = await startSite(box);
    Object.assign(t.site, { pageSize: 1, files: { '/api/v1/other': keys.c.line } });
    const [line, login] = [
      `add ${EMAIL} ${t.site.url}/dev.keys`,
      { GITEA_INSTANCE_URL: t.site.url, GITEA_TOKEN: TOKEN },
    ];
    for (const site of [undefined, other.url, `${t.site.url}/sub`])
      await t.refuses(line, /set GITEA_INSTANCE_URL and GITEA_TOKEN/, { ...login, GITEA_INSTANCE_URL: site });
    await t.signers(`add ${BOSS} ${t.site.url}/api/v1/other`, login);
    expect(t.site.requests.filter(({ token }) => token)).toEqual([]);

    expect((await t.signers(line, login)) + JSON.stringify(t.files())).not.toContain(TOKEN);
    expect([await t.status(keys.a), await t.status(keys.b)]).toEqual(['good', 'good']);

    t.site.fault = ({ pathname }, response) =>
      pathname.includes('/users/') && response.writeHead(307, { location: other.url + pathname }).end();
    await t.refuses('sync', /status 401/, login);
    expect(other.requests).toEqual([{ path: '/api/v1/users/dev/keys', token: undefined }]);
  });

  test("asks the sites in gh's and glab's variables, with their tokens", async () => {
    const t = await team();
    const env = {
      ...{
        GITHUB_SERVER_URL: '',
        GITHUB_API_URL: '',
        GH_HOST: t.site.url,
        GH_TOKEN: 'other',
        GH_ENTERPRISE_TOKEN: TOKEN,
      },
      ...{ CI_SERVER_URL: '', GITLAB_HOST: t.site.url, GITLAB_TOKEN: TOKEN },
    };
    for (const site of ['github', 'gitlab']) await t.signers(`add ${EMAIL} ${site}:dev`, env);
    expect([...new Set(t.site.requests.map(({ token }) => token))]).toEqual([`Bearer ${TOKEN}`, TOKEN]);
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
  ])('and %s gives one error, and holds up no other account', async (_, respond, message, env) => {
    const t = await team();
    t.site.accounts.push({ id: 8, name: 'ops', ssh: [keys.c] });
    await t.signers('add ops@example.com github:ops');
    await t.signers(`add ${EMAIL} github:dev`);
    t.site.accounts[1].ssh = [];
    t.site.fault = ({ pathname }, response) => pathname.endsWith('/ops/gpg_keys') && (respond(response) || true);
    const given = { ...env, GH_TOKEN: TOKEN };
    const refusal = await t.refuses('add second@example.com github:ops', message, given);
    expect(refusal).not.toMatch(new RegExp(`${TOKEN}|gone for good`));

    const linesOfOps = () => box.read(t.allowed).match(/.*ops@example.*/g);
    const before = linesOfOps();
    t.dev.ssh = [keys.b];
    const { status, stderr } = await t.call(['signers', 'sync'], given);
    expect(stderr).toMatch(message);
    expect(stderr).not.toContain(TOKEN);
    expect(stderr.match(/error: the keys of \S+/g)).toEqual(['error: the keys of ops@example.com']);
    expect(stderr.includes('gone for good')).toBe(stderr.includes('does not exist'));
    expect([status, linesOfOps()]).toEqual([2, before]);
    expect(await t.signers('list')).toMatch(/^expired .* dev@.*^valid .* dev@/ms);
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
