// `signers sync` and `signers remove` for accounts that are followed on a site.
import { mkdirSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { editKey, gpgKey, gpgSubkey, revokeKey } from '../../support/gpg.js';
import { EMAIL } from '../../support/sandbox.js';
import { BOSS, BY_NAME, box, certificate, commitBy, keys, NOREPLY, TOKEN, team } from '../../support/site-teams.js';
import { startSite } from '../../support/sites.js';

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
    publish(keys.c);
    expect(await t.signers('sync')).toContain('it may have changed hands');
    expect([await t.status(keys.b), await t.status(keys.c)]).toEqual(['expired', 'untrusted']);
    await t.signers(`add ${EMAIL} ${t.site.url}/dev.keys`);
    expect(await t.status(keys.c)).toBe('good');
  });

  test('retires the last key of a list that the site sends empty, and takes no other answer for that', async () => {
    const t = await team();
    await t.signers(`add ${EMAIL} ${t.site.url}/dev.keys`);
    t.site.files['/elsewhere'] = '';
    for (const respond of [
      (response) => response.end(),
      (response) => response.setHeader('content-type', 'text/html').end(),
      (response) => response.socket.end('HTTP/1.1 200 OK\r\ncontent-type: text/plain\r\n\r\n'),
      (response) => response.writeHead(303, { location: '/elsewhere' }).end(),
      (response) => response.writeHead(204, { 'content-type': 'text/plain' }).end(),
    ]) {
      t.site.fault = ({ pathname }, response) => pathname === '/dev.keys' && respond(response);
      await t.refuses('sync', /it is empty|status 204/);
    }
    t.site.fault = null;
    t.dev.ssh = [];
    expect(await t.signers('sync')).toContain('has dropped it');
    expect([await t.status(keys.a), await t.status(keys.a, EMAIL, '--history')]).toEqual(['expired', 'good']);
    await t.refuses(`add ${BOSS} ${t.site.url}/dev.keys`, /has no signing key/);
  });

  test('keeps a key and a subkey that one site has dropped while the other cannot be asked', async () => {
    const primary = await gpgKey(box, { userId: `Twice <${EMAIL}>` });
    const bare = await certificate(primary);
    const subkey = { fingerprint: await gpgSubkey(box, primary) };
    const t = await team({ ssh: [keys.a, keys.b], gpg: [await certificate(primary)] });
    for (const site of ['github', 'gitlab']) await t.signers(`add ${EMAIL} ${site}:dev`);
    Object.assign(t.dev, { ssh: [keys.b], gpg: [bare] });
    t.site.fault = ({ pathname }, response) => pathname.startsWith('/api/v4') && response.writeHead(404).end();
    expect((await t.call(['signers', 'sync'])).status).toBe(2);
    expect([await t.status(keys.a), await t.status(subkey)]).toEqual(['good', 'good']);
    expect(await t.status(keys.a, NOREPLY)).toBe('expired');
    t.site.fault = null;
    await t.signers('sync');
    expect([await t.status(keys.a), await t.status(subkey)]).toEqual(['expired', 'expired']);
  });

  test('names each account that fails, and gives up on a site after three time-outs', async () => {
    const t = await team();
    const other = await startSite(box);
    other.accounts = ['p', 'q', 'r', 's'].map((name) => ({ name, ssh: [keys.c] }));
    for (const { name } of other.accounts) await t.signers(`add ${name}@example.com ${other.url}/${name}.keys`);
    await t.signers(`add ${EMAIL} github:dev`);
    t.dev.ssh = [keys.b];
    Object.assign(other, { requests: [], fault: () => true });
    const { status, stderr } = await t.call(['signers', 'sync'], { KEYSIGN_TIMEOUT: '0.4' });
    expect(stderr).toContain('5 accounts asked, 4 failed, 1 file changed');
    expect(stderr.match(/(?<=error: the keys of )\w/g)).toEqual(['p', 'q', 'r', 's']);
    expect(stderr).toMatch(/s@example.com .* after 3 time-outs in a row/);
    expect([status, await t.status(keys.b), await t.status(keys.c, 's@example.com')]).toEqual([2, 'good', 'good']);
  });

  test('drafts nothing for an account whose keys cannot all be written, and goes on with the next', async () => {
    const t = await team();
    t.site.accounts.push({ id: 8, name: 'ops', ssh: [keys.c] });
    await t.signers(`add --signers .keysign/signers/ ${EMAIL} github:dev`);
    await t.signers('add ops@example.com github:ops');
    const before = box.read(t.path(`.keysign/signers/${EMAIL}`));
    mkdirSync(box.path(t.path(`.keysign/signers/${EMAIL}.asc`)));
    Object.assign(t.dev, { ssh: [keys.b], gpg: [keys.pgp] });
    t.site.accounts[1].ssh = [];
    const { status, stderr } = await t.call(['signers', 'sync']);
    expect(stderr).toContain(`error: the keys of ${EMAIL} stay as they were`);
    expect([status, box.read(t.path(`.keysign/signers/${EMAIL}`))]).toEqual([2, before]);
    expect(await t.signers('list')).toMatch(/expired .* ops@example.com/);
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
