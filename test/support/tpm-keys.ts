// A software TPM with a persistent parent and the key files `open` and `locked`, and helpers that make more keys.
// Importing it gives the test file that sandbox, and checks after each test that nothing is left loaded in the TPM.
import { afterEach, expect } from 'vitest';
import { encodeArmor } from '../../src/encoding/armor.js';
import { der, derOid, derSequence } from '../../src/encoding/der.js';
import { PROVIDER, providerKey, sshLineOfPem, startTpm, tpmLeftovers, tpmTools } from './devices.js';
import { sharedSandbox } from './sandbox.js';
import { stockSshCheck } from './ssh.js';

export const PASSWORD = 'open sesame';
export const withPassword = { KEYSIGN_PASSPHRASE: PASSWORD };
export let tpm;
export const box = sharedSandbox(async () => {
  tpm = await startTpm(box);
  await tpmTools(
    box,
    'dictionarylockout -s -n 1000 -t 10000 -l 1',
    'createprimary -G ecc -c parent.ctx',
    'evictcontrol -c parent.ctx 0x81000001',
  );
  await providerKey(box, 'open', 'P-256');
  await providerKey(box, 'locked', 'P-256', `user-auth:${PASSWORD}`);
});
afterEach(async () => {
  expect(await tpmLeftovers(box)).toBe('');
  await tpmTools(box, 'dictionarylockout --clear-lockout');
});

export const sign = (key, env, on = box) =>
  on.call(['sign', '--format', 'ssh', '--key', key, '--output', '-', 'data'], { env });
export const outcome = async (key, env, on = box) => {
  const { stdout, stderr, status } = await sign(key, env, on);
  return status === 0 ? (await stockSshCheck(on, stdout)) && 'signed' : stderr;
};
export const publicLine = async (name, password = '') =>
  sshLineOfPem(
    box,
    await box.ok('openssl', ['pkey', ...PROVIDER, '-in', name, '-passin', `pass:${password}`, '-pubout']),
  );

/** A key file around what tpm2_create or tpm2_duplicate wrote, with these optional fields. */
export function keyFile(name, { kind = '03', fields = [der(0xa0, der(1, Buffer.of(1)))], parent = '0081000001' } = {}) {
  const data = derSequence(
    derOid(`6781050a01${kind}`),
    ...fields,
    der(2, Buffer.from(parent, 'hex')),
    der(4, box.bytes(`${name}.public`)),
    der(4, box.bytes(`${name}.private`)),
  );
  return box.write(name, encodeArmor('TSS2 PRIVATE KEY', data));
}
export const create = (name, options, parent = '0x81000001') =>
  tpmTools(box, `create -C ${parent} ${options} -u ${name}.public -r ${name}.private`);
export const PRIMARY = "-a 'fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|restricted|decrypt'";

export const publicLineOfArea = async (name) =>
  sshLineOfPem(box, await box.ok('tpm2_print', ['-t', 'TPM2B_PUBLIC', '-f', 'pem', `${name}.public`]));
