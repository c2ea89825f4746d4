// Seals from each kind of key, and what goes by the audited policy in each format.
import { describe, expect, test } from 'vitest';
import { loadTrust, verify } from '../../../src/index.js';
import { agentStatus, compileFront, startAgent } from '../../support/agent.js';
import { clones, DAY, today } from '../../support/clones.js';
import { PIN, pkcs11Tool, useTokens } from '../../support/devices.js';
import { asOptions, THROUGH_KEYSIGN } from '../../support/git.js';
import { exportPublic, exportSecret, gpgKey, stockGpgCheck } from '../../support/gpg.js';
import { Project } from '../../support/history.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { sealedProjects } from '../../support/sealed.js';
import { startSshAgent, stockSshCheck } from '../../support/ssh.js';
import { CA, issue, opensslAccepts } from '../../support/x509.js';

/** dev's further keys, by format: the private half, and the public one. */
const KEYS = { ssh: ['second', 'second.pub'], openpgp: ['pgp.key', 'pgp.pub'], x509: ['leaf.pem', 'leaf'] };
const FORMATS = Object.keys(KEYS);
let pgp;
const box = sharedSandbox(async () => {
  await prepare('second');
  pgp = await gpgKey(box);
  box.write('pgp.key', await exportSecret(box, pgp));
  box.write('pgp.pub', await exportPublic(box, pgp));
  await issue(box, 'authority', { extensions: CA });
  await issue(box, 'leaf', { by: 'authority' });
  box.write('leaf.pem', box.read('leaf.key') + box.read('leaf'));
});
const { prepare, entry, projectWith, write, seal } = sealedProjects(box);
const { ok, json, become, cloneOf, trustingClone } = clones(box);

describe('a seal, and the root that keysign commits itself', () => {
  const bySsh = async (signature) => stockSshCheck(box, signature, { namespace: 'keysign-policy' });

  /** Starts a policy and seals a change with the key. Leaves the statement in `data`, and returns the signature. */
  async function sealWith(signing, env) {
    const p = become(await Project.create(box, { hook: null, settings: {} }), 'dev', signing);
    await ok(p, ['policy', 'init'], { env });
    expect(await p.statuses(['log'])).toEqual(['good']);
    write(p, entry('pat'));
    await ok(p, ['policy', 'seal', '--yes'], { env });
    await p.commit({ key: 'pat' });
    await p.admits();
    await ok(p, ['audit']);
    const [, statement, signature] = /^(.*?\n)\n(.*)$/s.exec(box.read(`${p.work}/.keysign/seal`));
    box.write('data', statement);
    return signature;
  }

  test('by an OpenPGP key, which gpg confirms', async () => {
    expect(await stockGpgCheck(box, await sealWith({ key: pgp, format: 'openpgp' }))).toBe(pgp);
  });

  test('by an X.509 key, which OpenSSL confirms', async () => {
    box.write('seal.p7s', await sealWith({ key: box.path('leaf.pem'), format: 'x509' }));
    expect(await opensslAccepts(box, 'seal.p7s', 'authority')).toBe(true);
  });

  test('by a key in an ssh-agent, which ssh-keygen confirms', async () => {
    const agent = await startSshAgent(box);
    await agent.add('eve');
    expect(await bySsh(await sealWith({ key: `key::${box.keys.eve.line}` }, agent.env))).toBe(box.keys.eve.fingerprint);
  });

  test('by a key in a token, which git itself cannot sign with', async () => {
    await useTokens(box, 'team');
    await pkcs11Tool(box, 'team', '--keypairgen', '--key-type', 'EC:prime256v1', '--label', 'seal', '--id', '01');
    const signature = await sealWith({ key: 'pkcs11:token=team;object=seal' }, { KEYSIGN_PASSPHRASE: PIN });
    expect(await bySsh(signature)).toMatch(/^SHA256:/);
  });
});

describe('after policy trust', () => {
  /** In each format, dev's further key has signed a commit on main, a tag on that, and the file `team`. */
  const signed = () =>
    projectWith('signed in each format', async (p) => {
      for (const [, name] of Object.values(KEYS)) await ok(p, ['signers', 'add', 'dev@example.com', box.path(name)]);
      await seal(p);
      await p.commit();
      for (const [format, [name]] of Object.entries(KEYS)) {
        const key = { ...THROUGH_KEYSIGN, 'gpg.format': format, 'user.signingKey': box.path(name) };
        await p.commit({ key });
        await p.do({ key }, 'tag', '-m', 'Release', format);
        // A release's files are signed some time after its tag.
        const options = { now: () => today() + 3600 };
        await ok(
          p,
          ['sign', '--key', box.path(name), '--output', box.path(`${format}.sig`), box.path('team')],
          options,
        );
      }
      await p.admits('main', '--tags');
    });
  const fileStatus = async (p, format, args = [], env = {}) => {
    const files = ['--signature', box.path(`${format}.sig`), box.path('team')];
    return (await json(p, ['verify', ...args, ...files], { env, now: () => today() + DAY })).status;
  };

  /** Whether the signature is good to each of git's commands, to `keysign verify` and to the library. */
  async function answers(p, format, programs = THROUGH_KEYSIGN) {
    const [cwd, env] = [box.path(p.work), { ...box.env, GNUPGHOME: box.path('no-gnupg') }];
    const git = (...args) => box.runTool('git', [...asOptions(programs), ...args], { cwd, env });
    const { stdout } = await ok(p, ['sign', '--key', box.path(KEYS[format][0]), '--output', '-', box.path('team')]);
    return {
      log: /Good.*\nG\n$/s.test((await git('log', '-1', '--show-signature', '--format=%G?', format)).stdout),
      commit: (await git('verify-commit', `${format}^{}`)).status === 0,
      tag: (await git('verify-tag', format)).status === 0,
      verify: (await fileStatus(p, format, [], env)) === 'good',
      library: (await verify(box.read('team'), stdout, await loadTrust({ cwd, env }))).status === 'good',
    };
  }
  const all = (value) => ({ log: value, commit: value, tag: value, verify: value, library: value });

  test("the policy counts, which a checkout's did not before; and a key that it revokes is good nowhere", async () => {
    const p = await signed();
    const clone = await cloneOf(p);
    for (const format of FORMATS) expect(await answers(clone, format), format).toEqual(all(false));
    await ok(clone, ['policy', 'trust', p.root]);
    for (const format of FORMATS) expect(await answers(clone, format), format).toEqual(all(true));
    expect(await answers(clone, 'ssh', {})).toEqual(all(true));

    for (const [, name] of Object.values(KEYS)) await ok(p, ['signers', 'remove', '--compromised', box.path(name)]);
    await seal(p, {}, { args: ['--keep', 'refs/tags/*'] });
    await p.commit();
    await p.admits();
    await clone.git('fetch', '-q');
    await ok(clone, ['audit']);
    for (const format of FORMATS) {
      expect(await answers(clone, format), format).toEqual(all(false));
      expect(await fileStatus(clone, format, ['--at', format])).toBe('revoked');
    }
    expect(await answers(clone, 'ssh', {})).toEqual(all(false));
  });

  test("the agent follows each audit, and the user's own trust counts for nothing", async () => {
    const p = await signed();
    const clone = await trustingClone(p);
    await box.config({ 'keysign.signers': [box.path('pgp.pub'), box.path('leaf')] }, clone.work);
    const front = await compileFront(box, { sanitized: false });
    await startAgent(box);
    const programs = asOptions(Object.fromEntries(Object.keys(THROUGH_KEYSIGN).map((name) => [name, front])));
    const marks = () => clone.git(...programs, 'log', '--format=%G?', '-3', 'x509');
    expect(await marks()).toBe('G\nG\nG');
    await seal(p, { '.keysign/signers': null });
    await p.commit();
    await p.admits();
    await clone.git('fetch', '-q');
    expect(await marks()).toBe('G\nG\nG');
    await ok(clone, ['audit']);
    expect(await marks()).not.toContain('G');
    expect((await agentStatus(box)).calls).toBeGreaterThan(8);
    for (const format of FORMATS) {
      expect(await fileStatus(clone, format)).not.toBe('good');
      expect(await fileStatus(clone, format, ['--at', format]), format).toBe('good');
    }
  });
});
