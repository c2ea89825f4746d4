// The PKCS#11 mechanisms that sign, and the choice among those that a key and its token allow.
import { digestInfo, type HashName } from '../../crypto/algorithms.js';
import { Failure, type ToSign } from './messages.js';

/** These sign what they are given. */
export const PLAIN = { rsa: 0x1, ecdsa: 0x1041, eddsa: 0x1057 } as const;

/** These hash the data first. Where the key allows several, the first is used: every token that signs has SHA-256. */
const HASHING: readonly { readonly hash: HashName; readonly rsa: number; readonly ecdsa: number }[] = [
  { hash: 'sha256', rsa: 0x40, ecdsa: 0x1044 },
  { hash: 'sha512', rsa: 0x42, ecdsa: 0x1046 },
  { hash: 'sha384', rsa: 0x41, ecdsa: 0x1045 },
];

export const TOKEN_HASHES: readonly HashName[] = HASHING.map(({ hash }) => hash);

/** The hashes that a key's allowed mechanisms name. */
export function namedHashes(type: 'rsa' | 'ecdsa', allowed: readonly number[] | null): HashName[] {
  return HASHING.filter((entry) => allowed?.includes(entry[type])).map(({ hash }) => hash);
}

/** The failure for a key that is restricted to other hashes than the one in use; otherwise null. */
export function otherHash(data: ToSign, allowed: readonly number[] | null): Failure | null {
  if (data.type === 'eddsa') return null;
  const named = namedHashes(data.type, allowed);
  return named.length > 0 && !named.includes(data.hash) ? new Failure('other-hash', named[0]) : null;
}

/** `allowed` is the key's list, which binds. `offered` is the token's, which some modules leave incomplete. */
export function chooseMechanism(
  data: ToSign,
  allowed: readonly number[] | null,
  offered: readonly number[],
): { mechanism: number; input: Buffer } {
  const plain = PLAIN[data.type];
  const hashing = data.type === 'eddsa' ? undefined : HASHING.find(({ hash }) => hash === data.hash)?.[data.type];
  const usable = [plain, hashing ?? plain].filter((one) => allowed?.includes(one) ?? true);
  const mechanism = usable.find((one) => offered.includes(one)) ?? usable[0];
  if (mechanism === undefined) throw otherHash(data, allowed) ?? new Failure('no-mechanism');
  if (mechanism === plain && data.type !== 'eddsa')
    return { mechanism, input: data.type === 'rsa' ? digestInfo(data.hash, data.digest) : data.digest };
  if (!data.message) throw new Failure('too-long');
  return { mechanism, input: data.message };
}
