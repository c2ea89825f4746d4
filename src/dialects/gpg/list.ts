// Key listings for IDEs, in the `--with-colons` form of GnuPG's doc/DETAILS.
import { type CertifiedKey, KEY_FLAG, type OpenPgpCertificate } from '../../crypto/openpgp/certificate.js';
import { encodeKeyPacket } from '../../crypto/openpgp/key.js';
import { namedKeys } from '../../crypto/openpgp/selection.js';
import { type PublicKey, sameKey } from '../../crypto/public-key.js';
import { bitLength } from '../../encoding/bytes.js';
import { printable } from '../../encoding/escape.js';
import { openPgpKeysOf } from '../../formats/openpgp/sign-data.js';
import type { Lookup } from '../../git/lookup.js';
import { committerIdentity, Settings } from '../../git/settings.js';
import { certificatesNamed, certificatesWithKeys, heldKeyFor } from '../../gnupg/certificates.js';
import { GnupgHome } from '../../gnupg/home.js';
import { type Context, STDOUT } from '../../host/context.js';
import { configuredKeys, ownCertificates } from '../../keys/configured.js';
import { homeKeys } from '../../keys/home.js';
import { openNamed } from '../../keys/open.js';
import { resolvePublicHalf } from '../../keys/public-half.js';
import { loadPersonalTrust } from '../../operations/personal-trust.js';
import { configuredCertificatesFor } from '../../operations/signer.js';
import type { TrustLevel } from '../../trust/verdict.js';
import type { GpgArguments } from './arguments.js';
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

type ShownKey = Omit<CertifiedKey, 'binding' | 'crossCertified'>;

interface ShownCertificate {
  readonly keys: readonly ShownKey[];
  readonly userIds: readonly string[];
  /** The trust level of the key, or of one of its user ids. */
  level(userId?: string): TrustLevel;
  /** `+` where the secret part is at hand, `#` where it is not, or a card's serial number. */
  secret(key: ShownKey): string;
}

function sizeAndCurve({ publicKey: key }: ShownKey): [number, string] {
  if (!key) return [0, ''];
  if (key.type === 'rsa' || key.type === 'dsa') return [bitLength(key.type === 'rsa' ? key.n : key.p), ''];
  if (key.type !== 'ecdsa') return [key.type.endsWith('ed25519') ? 255 : 448, key.type];
  return [Number(/\d{3}/.exec(key.curve)?.[0]), key.curve.replace('P-', 'nistp')];
}

/** Fields by their number in doc/DETAILS, which counts from 1. */
function record(type: string, fields: Readonly<Record<number, string | number>>): string {
  const count = Math.max(...Object.keys(fields).map(Number));
  const text = (value: string | number): string =>
    printable(String(value).replaceAll('\\', '\\x5c')).replaceAll(':', '\\x3a');
  return `${[type, ...Array.from({ length: count - 1 }, (_, index) => text(fields[index + 2] ?? ''))].join(':')}:\n`;
}

function listRecords({ keys, userIds, level, secret }: ShownCertificate, asSecret: boolean, now: number): string {
  const lapse = (key: ShownKey | undefined): string | null =>
    key?.revoked !== null ? 'r' : (key.expires ?? Infinity) <= now ? 'e' : null;
  const letters = (flags: number): string =>
    CAPABILITIES.flatMap(([letter, flag]) => (flags & flag ? [letter] : [])).join('');
  const usable = keys.filter((key) => !lapse(key)).reduce((flags, key) => flags | key.flags, 0);
  const [primary, ...subkeys] = keys.map((key, index) => {
    const [bits, curve] = sizeAndCurve(key);
    const type = index === 0 ? (asSecret ? 'sec' : 'pub') : asSecret ? 'ssb' : 'sub';
    const capabilities = letters(key.flags) + (index === 0 ? letters(usable).toUpperCase() : '');
    const fields = {
      2: lapse(key) ?? VALIDITY[level()],
      3: bits,
      4: key.algorithm,
      5: key.keyId,
      6: key.created,
      7: key.expires ?? '',
      12: capabilities,
      15: asSecret ? secret(key) : '',
      17: curve,
    };
    return record(type, fields) + record('fpr', { 10: key.fingerprint });
  });
  return [
    primary,
    ...userIds.map((userId) => record('uid', { 2: lapse(keys[0]) ?? VALIDITY[level(userId)], 10: userId })),
    ...subkeys,
  ].join('');
}

/** A key with no certificate appears under the id that `keysign key cert` would give it, and the committer's name. */
async function uncertified({ context }: Lookup, key: PublicKey): Promise<ShownCertificate> {
  const keys = [{ ...encodeKeyPacket(key), flags: KEY_FLAG.certify | KEY_FLAG.sign, expires: null, revoked: null }];
  return {
    keys,
    userIds: [(await committerIdentity(context)) ?? 'keysign'],
    level: () => 'ultimate',
    secret: () => '+',
  };
}

/** EGit and patatt ask about user.signingKey itself, which may be a path or a URI. */
async function byKeyName(lookup: Lookup, name: string): Promise<ShownCertificate[]> {
  const { context } = lookup;
  const quiet = { ...lookup, context: { ...context, mayPrompt: false } };
  const half = /[/:]/.test(name) ? await resolvePublicHalf(quiet, name).catch(() => null) : null;
  if (!half) return [];
  const certificates = [...half.certificates, ...(await configuredCertificatesFor(lookup, half.key))];
  const [found] = openPgpKeysOf({ publicKey: half.key, certificates }, context.clock.now());
  return [
    found ? { ...found.certificate, level: () => 'ultimate', secret: () => '+' } : await uncertified(lookup, half.key),
  ];
}

async function findListed(lookup: Lookup, secret: boolean, names: readonly string[]): Promise<ShownCertificate[]> {
  const { context } = lookup;
  const { certificates } = (await loadPersonalTrust(lookup)).openpgp;
  const held = secret ? (await homeKeys(context, 'all')).keys : [];
  // An IDE writes the id that it was shown into user.signingKey, so a secret key must be one that its id finds again.
  const own = await ownCertificates(lookup, { withSigningKey: !secret });
  const inHome = secret
    ? await certificatesWithKeys(context, held)
    : names.length > 0
      ? (await Promise.all(names.map((name) => certificatesNamed(context, name)))).flat()
      : ((await (await GnupgHome.open(context))?.certificates('all')) ?? []);
  const known: OpenPgpCertificate[] = [...(secret ? own : await certificates.trusted()), ...inHome];
  const named =
    names.length > 0 ? names.flatMap((name) => namedKeys(known, name).map(({ certificate }) => certificate)) : known;

  const listed: ShownCertificate[] = [];
  for (const certificate of new Map(named.map((one) => [one.primary.fingerprint, one])).values()) {
    await certificates.learnValidity(certificate.primary.fingerprint, certificate.userIds);
    const isOwn = own.some(({ primary }) => primary.fingerprint === certificate.primary.fingerprint);
    const secretPart = ({ publicKey }: ShownKey): string => {
      const inAgent = heldKeyFor(held, publicKey);
      return inAgent?.card ?? (inAgent || isOwn || !publicKey ? '+' : '#');
    };
    listed.push({ ...certificate, level: (userId) => certificates.levelOf(certificate, userId), secret: secretPart });
  }

  const plain = (await configuredKeys(lookup, openNamed)).opened.flatMap(({ holding }) =>
    holding.kind === 'private' ? [holding.signer.publicKey] : holding.kind === 'public' ? [holding.key] : [],
  );
  for (const key of plain.filter(
    (one) => !known.some(({ keys }) => keys.some(({ publicKey }) => publicKey && sameKey(publicKey, one))),
  )) {
    const entry = await uncertified(lookup, key);
    if (
      names.length === 0 ||
      names.some((name) => entry.keys[0]?.fingerprint.endsWith(name.replace(/^0x|!$/g, '').toUpperCase()))
    )
      listed.push(entry);
  }
  for (const name of listed.length === 0 ? names : []) listed.push(...(await byKeyName(lookup, name)));
  return listed;
}

export async function list(context: Context, { command, operands }: GpgArguments, output: Output): Promise<number> {
  const secret = command === 'list-secret-keys';
  const listed = await findListed({ context, settings: Settings.forSigning(context) }, secret, operands);
  for (const entry of listed) context.streams.write(STDOUT, listRecords(entry, secret, context.clock.now()));
  if (listed.length > 0 || operands.length === 0 || command === 'locate-keys') return 0;
  output.say(`error reading key: No ${secret ? 'secret' : 'public'} key`);
  return 2;
}
