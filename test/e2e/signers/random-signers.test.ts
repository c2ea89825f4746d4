// Random runs of `signers add` and `signers remove`. A model says which key may then commit under which address.
import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { encodeArmor } from '../../../src/encoding/armor.js';
import { gpg } from '../../support/gpg.js';
import * as pgp from '../../support/openpgp.js';
import { certify, NOW, party, signData } from '../../support/pki.js';
import { SCALED, scenarios } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';
import { sshKey } from '../../support/ssh.js';

const ADDRESSES = ['ann@example.com', 'bob@example.com', 'cat@example.com'];
const [ANN, BOB, CAT] = ADDRESSES;
/** What can be listed. `signers` sign for it, each by name; `bears` are the addresses in its certificate. */
const units = [];
const commits = [];

async function sshUnit(name) {
  const { line, fingerprint, path } = await sshKey(box, name);
  const rfc4716 = box.write(`${name}.ssh2`, await box.ok('ssh-keygen', ['-e', '-f', `${path}.pub`]));
  const sign = (payload) => box.ok('ssh-keygen', ['-Y', 'sign', '-n', 'git', '-f', path], { input: payload });
  return {
    name,
    text: `${line}\n`,
    fingerprint,
    spellings: [path, `${path}.pub`, `key::${line}`, rfc4716],
    signers: { [name]: sign },
  };
}

async function openPgpUnit(name, bears) {
  const [key, subkey] = [pgp.pgpKey(), pgp.pgpKey()];
  const data = Buffer.concat(
    pgp.certificate(
      key,
      bears.map((address) => `Dev <${address}>`),
      [subkey],
    ),
  );
  const text = encodeArmor('PGP PUBLIC KEY BLOCK', data, { checksum: true });
  const [binary, armored] = [box.write(`${name}.gpg`, data), box.write(`${name}.asc`, text)];
  await gpg(box, ['--import', binary]);
  const signer = (by) => (payload) => encodeArmor('PGP SIGNATURE', pgp.signature(by, 0, [payload], { at: NOW }));
  const { fingerprint } = key;
  return {
    name,
    text,
    fingerprint,
    bears,
    spellings: [binary, armored, fingerprint, `0x${fingerprint.slice(-16)}`, `${armored}#${fingerprint}`],
    subkey: { name: `${name} subkey`, spellings: [subkey.fingerprint, `${armored}#${subkey.fingerprint}`] },
    signers: { [name]: signer(key), [`${name} subkey`]: signer(subkey) },
  };
}

function x509Unit(name, bears, isAuthority) {
  const holder = party(name);
  const issuer = isAuthority ? party(`${name} authority`) : holder;
  const leaf = certify(holder, issuer, { names: bears.map((address) => `email:${address}`) });
  const { pem, der, fingerprint } = isAuthority ? certify(issuer, issuer, { ca: true }) : leaf;
  const spellings = [box.write(`${name}.pem`, pem), box.write(`${name}.der`, der)];
  const signers = { [name]: (payload) => signData(payload, leaf, [leaf]) };
  return { name, text: pem, fingerprint, bears, isAuthority, spellings, signers };
}

const box = sharedSandbox(async () => {
  units.push(await sshUnit('laptop'), await sshUnit('desktop'));
  units.push(await openPgpUnit('pgp1', [ANN, BOB]), await openPgpUnit('pgp2', [BOB, CAT]));
  units.push(x509Unit('own1', [ANN, CAT], false), x509Unit('own2', [BOB], false), x509Unit('firm', ADDRESSES, true));
  await box.git('init', '--quiet', '--bare', 'server');
  const store = (type, input) => box.ok('git', ['hash-object', '-w', '-t', type, '--stdin'], { cwd: 'server', input });
  const tree = await store('tree', '');
  for (const unit of units)
    for (const [signer, sign] of Object.entries(unit.signers))
      for (const address of ADDRESSES) {
        const head = `tree ${tree}\nauthor A <${address}> ${NOW} +0000\ncommitter A <${address}> ${NOW} +0000\n`;
        const signature = (await sign(`${head}\nWork\n`)).trim().replaceAll('\n', '\n ');
        commits.push({ unit, signer, address, id: await store('commit', `${head}gpgsig ${signature}\n\nWork\n`) });
      }
});

class Model {
  pairs = new Set();
  /** Those that have been listed at some time, which is what an address picks as compromised. */
  named = new Set();
  retired = new Set();
  revoked = new Set();

  /** An authority comes back for an address that was taken from it only when that is named. */
  firm = { barred: new Set(), scopes: new Set(), isRetired: false };

  #addFirm(address) {
    const { firm } = this;
    if (address && firm.isRetired) for (const former of firm.scopes) firm.barred.add(former);
    if (address) firm.scopes.add(address);
    firm.barred.delete(address);
    firm.isRetired = false;
  }

  add(unit, address) {
    if (unit.isAuthority) this.#addFirm(address);
    for (const one of address ? [address] : unit.bears) {
      if ((unit.bears && !unit.bears.includes(one)) || (unit.isAuthority && this.firm.barred.has(one))) continue;
      this.pairs.add(`${unit.name} ${one}`);
      // No address can be cut out of an X.509 certificate.
      for (const borne of unit.bears && !unit.subkey ? unit.bears : [one]) this.named.add(`${unit.name} ${borne}`);
    }
  }

  remove(someUnits, addresses) {
    if (addresses.length > 1) this.firm.isRetired ||= someUnits.some(({ isAuthority }) => isAuthority);
    else if (this.pairs.has(`firm ${addresses[0]}`)) this.firm.barred.add(addresses[0]);
    for (const { name } of someUnits) for (const address of addresses) this.pairs.delete(`${name} ${address}`);
  }

  admits({ unit, signer, address }) {
    const isWithdrawn = this.revoked.has(unit.name) || this.revoked.has(signer) || this.retired.has(signer);
    return this.pairs.has(`${unit.name} ${address}`) && !isWithdrawn;
  }
}

/** The words of a command, and what it does to the model if it succeeds. */
function nextStep({ pick, chance, some }, model) {
  const [unit, address] = [pick(units), pick(ADDRESSES)];
  const typed = chance(30) ? address.toUpperCase() : address;
  const several = [...new Set([unit, ...some(units, 30)])];
  const inOneFile = () => box.write('several', several.map(({ text }) => text).join(''));
  const { subkey, spellings, fingerprint } = unit;
  const retire = ['remove', '--date', '2024-01-01'];
  const revoke = ['remove', '--compromised'];
  const adding = [
    [['add', typed, pick(spellings)], () => model.add(unit, address)],
    [['add', '--email', typed, pick(spellings)], () => model.add(unit, address)],
    [['add', typed, inOneFile()], () => several.map((one) => model.add(one, address))],
    unit.bears && [['add', pick(spellings)], () => model.add(unit, null)],
    subkey && [
      ['add', typed, pick(subkey.spellings)],
      () => [model.add(unit, address), model.retired.delete(subkey.name)],
    ],
  ];
  const retiring = [
    [[...retire, typed], () => model.remove(units, [address])],
    [[...retire, pick([...spellings, fingerprint])], () => model.remove([unit], ADDRESSES)],
    [[...retire, inOneFile()], () => model.remove(several, ADDRESSES)],
    subkey && [[...retire, pick(subkey.spellings)], () => model.retired.add(subkey.name)],
  ];
  const ofAddress = units.filter(({ name, isAuthority }) => !isAuthority && model.named.has(`${name} ${address}`));
  const revoking = [
    [[...revoke, pick(spellings)], () => model.revoked.add(unit.name)],
    subkey && [[...revoke, pick(subkey.spellings)], () => model.revoked.add(subkey.name)],
    ofAddress.length > 0 && [[...revoke, typed], () => ofAddress.map(({ name }) => model.revoked.add(name))],
  ];
  return pick((chance(58) ? adding : chance(85) ? retiring : revoking).filter(Boolean));
}

const keysign = (args, input) => box.call(args, { cwd: 'server', input });
const describe = ({ signer, address }) => `${signer} as ${address}`;

/** The hook explains only its first refusals, so each push has few refs. */
async function admittedByHook() {
  const admitted = [];
  for (const batch of [commits.slice(0, 14), commits.slice(14)]) {
    const updates = batch.map(({ id }) => `${'0'.repeat(40)} ${id} refs/heads/${id}\n`);
    const { status, stderr } = await keysign(['hook', 'pre-receive'], updates.join(''));
    if (status === 2) expect(stderr).toContain('no signers are trusted');
    else admitted.push(...batch.filter(({ id }) => !stderr.includes(`refs/heads/${id} refused`)));
  }
  return admitted.map(describe);
}

test('the hook admits just the pairs of key and address that were added and not removed', SCALED, async () => {
  const config = box.read('server/config');
  let admittedInAll = 0;
  await scenarios(2, async (random) => {
    box.write('server/config', config);
    rmSync(box.path('server/keysign'), { recursive: true, force: true });
    const model = new Model();
    const transcript = [];
    for (let steps = 0; steps < 12; steps++) {
      const [args, apply] = nextStep(random, model);
      const { status, stderr } = await keysign(['signers', ...args]);
      transcript.push(`$ ${args.join(' ')}\n${stderr}`);
      if (status === 0) apply();
      else expect(stderr).toMatch(/no trusted signer|has no (user id|address) for|retired as a whole/);
      const expected = commits.filter((commit) => model.admits(commit)).map(describe);
      expect(await admittedByHook(), transcript.join('')).toEqual(expected);
      admittedInAll += expected.length;
    }
  });
  expect(admittedInAll).toBeGreaterThan(25);
});
