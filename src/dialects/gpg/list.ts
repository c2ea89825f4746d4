// Key listings for IDEs, in the `--with-colons` form of GnuPG's doc/DETAILS.
import { type CertifiedKey, KEY_FLAG, type OpenPgpCertificate } from '../../crypto/openpgp/certificate.js';
import { namedKeys } from '../../crypto/openpgp/selection.js';
import { bitLength } from '../../encoding/bytes.js';
import { printable } from '../../encoding/escape.js';
import { KeysignError } from '../../errors.js';
import { Settings } from '../../git/settings.js';
import { type Context, STDOUT } from '../../host/context.js';
import { ownCertificates } from '../../keys/configured.js';
import { loadPersonalTrust } from '../../trust/load.js';
import type { TrustLevel } from '../../trust/verdict.js';
import type { Arguments } from './arguments.js';
import type { Output } from './output.js';

const VALIDITY: Readonly<Record<TrustLevel, string>> = {
  undefined: '-',
  never: 'n',
  marginal: 'm',
  fully: 'f',
  ultimate: 'u',
};
const CAPABILITIES = [
  ['e', KEY_FLAG.encrypt],
  ['s', KEY_FLAG.sign],
  ['c', KEY_FLAG.certify],
  ['a', KEY_FLAG.authenticate],
] as const;

function sizeAndCurve({ publicKey: key }: CertifiedKey): [number, string] {
  if (!key) return [0, ''];
  if (key.type === 'rsa' || key.type === 'dsa') return [bitLength(key.type === 'rsa' ? key.n : key.p), ''];
  if (key.type !== 'ecdsa') return [key.type === 'ed25519' ? 255 : 448, key.type];
  return [Number(/\d{3}/.exec(key.curve)?.[0]), key.curve.replace('P-', 'nistp')];
}

/** Fields by their number in doc/DETAILS, which counts from 1. */
function record(type: string, fields: Readonly<Record<number, string | number>>): string {
  const count = Math.max(...Object.keys(fields).map(Number));
  const text = (value: string | number): string =>
    printable(String(value).replaceAll('\\', '\\x5c')).replaceAll(':', '\\x3a');
  return `${[type, ...Array.from({ length: count - 1 }, (_, index) => text(fields[index + 2] ?? ''))].join(':')}:\n`;
}

function listCertificate(
  { primary, keys, userIds }: OpenPgpCertificate,
  level: TrustLevel,
  secret: boolean,
  now: number,
): string {
  const validity = (key: CertifiedKey): string =>
    key.revoked !== null ? 'r' : (key.expires ?? Infinity) <= now ? 'e' : VALIDITY[level];
  const letters = (flags: number): string =>
    CAPABILITIES.flatMap(([letter, flag]) => (flags & flag ? [letter] : [])).join('');
  const usable = keys.filter((key) => !'re'.includes(validity(key))).reduce((flags, key) => flags | key.flags, 0);
  const keyRecords = (key: CertifiedKey): string => {
    const [bits, curve] = sizeAndCurve(key);
    const type = key === primary ? (secret ? 'sec' : 'pub') : secret ? 'ssb' : 'sub';
    const capabilities = letters(key.flags) + (key === primary ? letters(usable).toUpperCase() : '');
    const fields = {
      2: validity(key),
      3: bits,
      4: key.algorithm,
      5: key.keyId,
      6: key.created,
      7: key.expires ?? '',
      12: capabilities,
      15: secret ? '+' : '',
      17: curve,
    };
    return record(type, fields) + record('fpr', { 10: key.fingerprint });
  };
  const names = userIds.map((userId) => record('uid', { 2: validity(primary), 10: userId }));
  return [keyRecords(primary), ...names, ...keys.slice(1).map(keyRecords)].join('');
}

export async function list(
  context: Context,
  { command, options, operands }: Arguments,
  output: Output,
): Promise<number> {
  if (!options.has('with-colons'))
    throw new KeysignError('usage', `keysign takes --${command} only with --with-colons`);
  const lookup = { context, settings: new Settings(context) };
  const secret = command === 'list-secret-keys';
  const trust = await loadPersonalTrust(lookup);
  const known = secret ? await ownCertificates(lookup) : trust.keyring.all();
  const matches = operands.map((name) => namedKeys(known, name).map(({ certificate }) => certificate));
  const shown = new Map(
    (operands.length > 0 ? matches.flat() : known).map((certificate) => [certificate.primary.fingerprint, certificate]),
  );
  for (const certificate of shown.values()) {
    context.streams.write(
      STDOUT,
      listCertificate(certificate, trust.levelOf(certificate), secret, context.clock.now()),
    );
  }
  if (shown.size > 0 || operands.length === 0 || command === 'locate-keys') return 0;
  output.say(`error reading key: No ${secret ? 'secret' : 'public'} key`);
  return 2;
}
