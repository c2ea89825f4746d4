// How a hook is installed, what it is told of a push, and the certificate that may come with that.
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { idOrNull, prePushCommands, preReceiveCommands, updateCommand } from '../../../src/guard/gates/hook-input.js';
import { hookPath } from '../../../src/guard/gates/install.js';
import { Judging } from '../../../src/guard/judging.js';
import { pushCertificate } from '../../../src/guard/rules/push-certificate.js';
import { MAX_NESTED_TAGS } from '../../../src/limits.js';
import { guardSettings, idOf, settingsOf } from '../../support/parts.js';
import { bareContext } from '../../support/property.js';
import { EMAIL, sharedSandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

const box = sharedSandbox();
const [A, B, ZERO] = [...'ab0'].map(idOf);
const MAIN = 'refs/heads/main';
const COMMAND = { from: A, to: B, ref: MAIN };

describe("a hook's input", () => {
  const given = (text) => ({ streams: { read: () => [Buffer.from(text)] } });

  test('is read in the order that each hook has', async () => {
    expect(await preReceiveCommands(given(`${A} ${B} ${MAIN}\n\n`))).toEqual([COMMAND]);
    expect(await prePushCommands(given(`HEAD@{1 day ago} ${B} ${MAIN} ${A}\n`))).toEqual([COMMAND]);
    expect(await prePushCommands(given(''))).toEqual([]);
    expect(updateCommand([MAIN, A, B])).toEqual(COMMAND);
    expect([idOrNull(A), idOrNull(ZERO)]).toEqual([A, null]);
  });

  test.each([
    [`a ${B} ${MAIN}\n`, 'an old id, a new id and a ref'],
    [`${A} b ${MAIN}\n`, 'an old id, a new id and a ref'],
    [`${A} ${B} main\n`, 'an old id, a new id and a ref'],
    [`${A} ${B} ${MAIN} more\n`, 'an old id, a new id and a ref'],
    [`${A} ${B} ${MAIN}`, 'ends in the middle of a line'],
    ['', 'no updates'],
  ])('may not be %j', (text, message) => expect(preReceiveCommands(given(text))).rejects.toThrow(message));
});

describe('a push certificate', () => {
  const TEXT = `certificate version 0.1\nnonce N\n\n${A} ${B} ${MAIN}\n`;
  const ARMOR = '-----BEGIN SSH SIGNATURE-----\nAAAA\n-----END SSH SIGNATURE-----\n';
  const SEED = 'receive.certnonceseed=secret';
  const REQUIRED = ['keysign.requirepushcert=true', SEED];
  const POLICY = ['keysign.policyref=main', `keysign.since=${A}`, SEED];
  const UNSIGNED = { GIT_PUSH_CERT: undefined };

  /** The signers are a mock, which gives the signature this `verdict`, and whose policy may demand a certificate. */
  async function faultOf({ lines = REQUIRED, env, text = TEXT, hook = 'pre-receive', commands = [COMMAND], ...rest }) {
    const { verdict = { status: 'good' }, isDemanded = false, updates = [{ isGuarded: true, tip: { id: B } }] } = rest;
    const context = { env: { GIT_PUSH_CERT: A, GIT_PUSH_CERT_NONCE: 'N', GIT_PUSH_CERT_NONCE_STATUS: 'OK', ...env } };
    const objects = { read: async () => ({ data: text && Buffer.from(text + ARMOR) }) };
    const refs = { refs: new Map([[MAIN, A]]) };
    const change = { settings: await guardSettings(...lines), refs, updates, push: { hook, commands } };
    const judging = new Judging({ context, settings: settingsOf(lines) }, objects, change, null);
    const authority = { terms: { requirePushCert: isDemanded }, pushCertificate: async () => verdict };
    judging.inspector = async () => ({ authority });
    return (await pushCertificate.apply(judging, updates[0]))[0]?.verdict.reason ?? 'fine';
  }
  const [DELETION, UNGUARDED] = [
    { isGuarded: true, tip: null },
    { isGuarded: false, tip: { id: B } },
  ];
  const asDemanded = (lines, ...updates) => ({ lines, isDemanded: true, updates, env: UNSIGNED });

  test.each([
    ['that is in order', {}, /^fine$/],
    ['that nobody demands', { lines: [], env: UNSIGNED }, /^fine$/],
    ['that the settings demand', { env: UNSIGNED, updates: [DELETION] }, /^the push is not signed/],
    ['that the policy in force demands of a deletion', asDemanded(POLICY, DELETION), /^the push is not signed/],
    ['that an arriving policy demands', asDemanded([SEED], UNGUARDED, { isGuarded: true, tip: {} }), /not signed/],
    ['where no signers are needed', asDemanded([SEED], DELETION, UNGUARDED), /^fine$/],
    ['that is too large', { text: null }, /too large$/],
    ['by a stranger', { verdict: { status: 'untrusted', reason: 'why' } }, /is untrusted: why$/],
    ['with no signature', { verdict: { status: 'unsigned', reason: null } }, /is unsigned$/],
    ['that is a tag', { text: TEXT.replace('certificate', 'object') }, /not a push certificate$/],
    ['with no commands', { text: 'certificate version 0.1\nnonce N\n' }, /not a push certificate$/],
    [
      'that is late',
      { env: { GIT_PUSH_CERT_NONCE_STATUS: 'SLOP', GIT_PUSH_CERT_NONCE_SLOP: '9' } },
      /signed 9 s after/,
    ],
    ['with a bad nonce', { env: { GIT_PUSH_CERT_NONCE_STATUS: 'BAD' } }, /its nonce is BAD$/],
    ["with another nonce than git's", { env: { GIT_PUSH_CERT_NONCE: 'M' } }, /may be a replay/],
    [
      'for fewer updates',
      { commands: [COMMAND, ...['refs/x', 'refs/y'].map((ref) => ({ ...COMMAND, ref }))] },
      /update of refs\/x$/,
    ],
  ])('%s', async (_, options, expected) => expect(await faultOf(options)).toMatch(expected));

  test('cannot be demanded of the update hook, or without a seed', async () => {
    await expect(faultOf({ hook: 'update' })).rejects.toThrow('no certificate to the update hook');
    await expect(faultOf({ lines: REQUIRED.slice(0, 1) })).rejects.toThrow('without receive.certNonceSeed');
  });
});

describe("a hook's file", () => {
  const FILE = 'hooked/hooks/update';
  const hook = (...args) => box.call(['hook', ...args], { cwd: 'hooked' });
  const leftAlone = (text) => ({ status: 2, stderr: expect.stringMatching(`left alone\n.*${text}`) });
  const removeHooks = () => rmSync(box.path('hooked/hooks'), { recursive: true, force: true });
  beforeAll(() => box.git('init', '--quiet', '--bare', 'hooked'));

  test("is replaced and removed if it is keysign's, of any version, and replaced if it is empty", async () => {
    removeHooks();
    await hook('install', 'update');
    const own = box.read(FILE);
    for (const text of [own, '', '#!/bin/sh\n# Written by `keysign hook install`.\nexec keysign hook update "$@"\n']) {
      box.write(FILE, text);
      expect([(await hook('install', 'update')).status, box.read(FILE)]).toEqual([0, own]);
    }
    expect([(await hook('uninstall')).status, box.has(FILE)]).toEqual([0, false]);
  });

  test("is left alone if it is somebody else's", async () => {
    removeHooks();
    for (const text of ['lint hook update', 'keysign check']) {
      box.script(FILE, text);
      expect(await hook('uninstall', 'update')).toMatchObject({
        status: 0,
        stderr: 'keysign: no update hook runs keysign here\n',
      });
    }
    box.script(FILE, 'lint && keysign hook update "$@"');
    expect(await hook('uninstall', 'update')).toMatchObject(leftAlone('take out the line'));
    expect(await hook('install', 'update')).toMatchObject(leftAlone('have it run this, and fail'));
    symlinkSync('nowhere', box.path('hooked/hooks/pre-receive'));
    expect(await hook('install')).toMatchObject(leftAlone('with the same stdin'));
  });

  test('has no place unless git names one', async () => {
    const withGit = (script) => {
      box.script('bin/git', script);
      return hookPath(bareContext({ env: { PATH: box.path('bin') }, cwd: box.dir }), 'update');
    };
    await expect(withGit('echo hooks; echo broken >&2; exit 1')).rejects.toThrow('where the hooks are: broken');
    await expect(withGit('exit 0')).rejects.toThrow(/where the hooks are$/);
  });
});

//     root---old---new      The server has the unguarded refs/x at old.
//         \
//          side
describe('with a signed history', () => {
  const at = { none: ZERO };
  let entry;

  beforeAll(async () => {
    const key = await sshKey(box);
    entry = `${EMAIL} ${key.line}\n`;
    box.write('work/.keysign/maintainers/dev', entry);
    const git = (...args) => box.git('-C', 'work', '-c', 'gpg.format=ssh', ...args);
    await git('init', '--quiet');
    await git('add', '.');
    const tree = await git('write-tree');
    for (const [name, parent] of [['root'], ['old', 'root'], ['new', 'old'], ['side', 'root']])
      at[name] = await git('commit-tree', `-S${key.path}`, '-m', name, ...(parent ? ['-p', at[parent]] : []), tree);
    box.write(`work/.git/${MAIN}`, `${at.root}\n`);
    await box.git('clone', '--quiet', '--bare', '--shared', 'work', 'server');
    box.write('server/refs/x', `${at.old}\n`);
    at.deep = at.new;
    for (let depth = 0; depth <= MAX_NESTED_TAGS; depth++) {
      const input = `object ${at.deep}\ntype ${depth ? 'tag' : 'commit'}\ntag v\ntagger Dev <${EMAIL}> 1 +0000\n\n`;
      at.deep = await box.ok('git', ['-C', 'work', 'mktag'], { input });
    }
  });

  const CUT = /would cut off the server's history.*\n.*git fetch --unshallow\n$/;
  test.each([
    ['passes where another ref reaches its end', 'old', ['none new refs/y'], 0, /^$/],
    ['passes where its own ref goes on reaching that', 'old', ['old new refs/x'], 0, /^$/],
    ['fails where no ref reaches that', 'new', ['old new refs/x'], 2, CUT],
    ['fails where only a tag leads there that is too deep to follow', 'new', ['none deep refs/y'], 2, CUT],
    ['fails where it deletes the ref that does', 'old', ['old none refs/x', 'none new refs/y'], 2, CUT],
    ['fails where it moves that ref away', 'old', ['old side refs/x', 'none new refs/y'], 2, CUT],
    ['keeps the hint of any other error', 'old', [`root new ${MAIN}`], 2, /no signers are trusted(?!.*unshallow)/s],
  ])('a push from a shallow clone %s', async (_, end, lines, status, message) => {
    const env = { GIT_SHALLOW_FILE: box.write('shallow', `${at[end]}\n`) };
    const input = lines.map((line) => `${line.replace(/\w+(?= )/g, (name) => at[name])}\n`).join('');
    const result = await box.call(['hook', 'pre-receive'], { cwd: 'server', env, input });
    expect(result).toMatchObject({ status, stderr: expect.stringMatching(message) });
  });

  test("check takes the user's personal signers in a clone, and on a server that has its own only if named", async () => {
    const personal = box.write('.config/keysign/allowed_signers', entry);
    box.write('team', entry.replace(EMAIL, 'other@example.com'));
    const env = {
      GIT_CONFIG_GLOBAL: box.write('global', `[gpg "ssh"]\nallowedSignersFile = ${personal}\n`),
      GIT_CONFIG_PARAMETERS: `'keysign.signers=${box.path('team')}'`,
    };
    const check = async (cwd, ...args) => (await box.call(['check', ...args, at.old], { cwd, env })).status;
    expect([await check('work'), await check('server'), await check('server', '--signers', personal)]).toEqual([
      0, 1, 0,
    ]);
  });

  test('pre-push fetches the policy that a partial clone lacks', async () => {
    await box.config({ 'uploadpack.allowFilter': 'true' }, 'work');
    box.write('work/.git/refs/heads/topic', `${at.old}\n`);
    const cwd = mkdtempSync(box.path('partial'));
    await box.git('clone', '--quiet', '--no-checkout', '--filter=blob:none', `file://${box.path('work')}`, cwd);
    const env = { GIT_CONFIG_PARAMETERS: `'keysign.policyRef=main' 'keysign.since=${at.root}'` };
    const input = `${MAIN} ${at.old} ${MAIN} ${at.root}\n`;
    const result = await box.call(['hook', 'pre-push', 'origin', box.path('work')], { cwd, env, input });
    expect(result).toMatchObject({ status: 0 });
  });
});
