// Keys in the GnuPG home: the certificate from its keyring, the private half from its agent.

import type { OpenPgpCertificate } from '../../crypto/openpgp/certificate.js';
import type { KeyPacket } from '../../crypto/openpgp/key.js';
import { parseKeyId } from '../../crypto/openpgp/names.js';
import { type PublicKey, sameKey } from '../../crypto/public-key.js';
import { type Signer, withCertificates } from '../../crypto/signer.js';
import { hasCode } from '../../errors.js';
import { GnupgHome } from '../../gnupg/home.js';
import type { Context } from '../../host/context.js';
import type { Wanted } from '../holding.js';
import { type AgentKey, firstAvailable, gpgAgentSigner, insertCard, listAgentKeys, probeAgentKeys } from './agent.js';

const MAX_PROBED = 64;

/** The certificates that a name may mean. */
export async function certificatesNamed(context: Context, name: string): Promise<OpenPgpCertificate[]> {
  const id = parseKeyId(name);
  const text = /<([^<>]+)>$/.exec(name)?.[1] ?? name.replace(/^[=@*<]/, '');
  return (
    (await (await GnupgHome.open(context))?.certificates(id ? { id: Buffer.from(id.hex, 'hex') } : { text })) ?? []
  );
}

export async function agentKeys(context: Context): Promise<AgentKey[]> {
  const home = await GnupgHome.open(context);
  return home ? listAgentKeys(context, home) : [];
}

function distinctiveBytes(key: PublicKey): Buffer {
  return (key.type === 'rsa' ? key.n : key.type === 'dsa' ? key.y : key.point).subarray(-16);
}

/** The certificates for which the agent has a key, or knows the card. */
export async function secretCertificates(context: Context, keys: readonly AgentKey[]): Promise<OpenPgpCertificate[]> {
  const found =
    keys.length > 0
      ? await (await GnupgHome.open(context))?.certificates({
          material: keys.map(({ publicKey }) => distinctiveBytes(publicKey)),
        })
      : [];
  return (found ?? []).filter((certificate) => certificate.keys.some(({ publicKey }) => agentKeyFor(keys, publicKey)));
}

export function agentKeyFor(keys: readonly AgentKey[], key: PublicKey | null): AgentKey | undefined {
  return key ? keys.find(({ publicKey }) => sameKey(publicKey, key)) : undefined;
}

/** The first wanted key that the agent can sign with now. If it has some only on absent cards, that is the error. */
export async function findInGpgAgent(
  context: Context,
  wanted: readonly Wanted[],
  known?: readonly AgentKey[],
): Promise<Signer | null> {
  const home = await GnupgHome.open(context);
  if (!home) return null;
  const keys = known ?? (await listAgentKeys(context, home));
  const held = wanted.flatMap(({ key }) => agentKeyFor(keys, key) ?? []);
  if (held.length === 0) return null;
  const available = await firstAvailable(context, home, held);
  const chosen = available && wanted.find(({ key }) => sameKey(key, available.publicKey));
  if (!available || !chosen) throw insertCard(held);
  return withCertificates(gpgAgentSigner(context, home, available, chosen.description), chosen.certificates);
}

/** What the agent has of these keys. */
export async function agentKeysAmong(context: Context, keys: readonly KeyPacket[]): Promise<AgentKey[]> {
  const home = await GnupgHome.open(context);
  const listed = await agentKeys(context);
  if (!home || listed.length > 0) return listed;
  return probeAgentKeys(context, home, keys.slice(0, MAX_PROBED)).catch((error: unknown) => {
    if (hasCode(error, 'io', 'agent')) return [];
    throw error;
  });
}
