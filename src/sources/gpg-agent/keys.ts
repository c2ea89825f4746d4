import { namedKeys } from '../../crypto/openpgp/selection.js';
import { sameKey } from '../../crypto/public-key.js';
import { type Signer, withCertificates } from '../../crypto/signer.js';
import { hasCode } from '../../errors.js';
import { certificatesWithKeys, heldKeyFor } from '../../gnupg/certificates.js';
import { isAgentRunning } from '../../gnupg/daemon.js';
import { GnupgHome } from '../../gnupg/home.js';
import type { Context } from '../../host/context.js';
import type { WantedKey } from '../holding.js';
import type { HomeKeys, KeysOfInterest, Miss, SourceListing } from '../source.js';
import {
  agentOf,
  firstAvailable,
  type GpgAgentKey,
  type HomeAgent,
  insertCard,
  listAgentKeys,
  probeAgentKeys,
} from './agent.js';
import { gpgAgentSigner } from './signer.js';

const MAX_PROBED = 64;

/** The signer for the best wanted key that gpg-agent has, or null. It throws if all such keys are on absent cards. */
async function signerAmong(
  context: Context,
  agent: HomeAgent,
  keys: readonly GpgAgentKey[],
  wanted: readonly WantedKey[],
): Promise<Signer | null> {
  const held = wanted.flatMap(({ key }) => heldKeyFor(keys, key) ?? []);
  if (held.length === 0) return null;
  const available = await firstAvailable(agent, held);
  const chosen = available && wanted.find(({ key }) => sameKey(key, available.publicKey));
  if (!available || !chosen) throw insertCard(held);
  return withCertificates(gpgAgentSigner(context, agent, available, chosen.description), chosen.certificates);
}

/** Probes for the key of every certificate. Only a forwarded agent needs that, so this stops early if no agent runs. */
async function probeAll(context: Context, agent: HomeAgent): Promise<GpgAgentKey[]> {
  const { home } = agent;
  if (!(await isAgentRunning(context, home.path))) return [];
  const all = (await home.certificates('all')).flatMap(({ keys }) => keys);
  return all.length > 0 ? probeAgentKeys(agent, all) : [];
}

async function agentKeys(context: Context, agent: HomeAgent, among: KeysOfInterest): Promise<GpgAgentKey[]> {
  const listed = await listAgentKeys(context, agent);
  if (listed.length > 0 || among.length === 0) return listed;
  const probing = among === 'all' ? probeAll(context, agent) : probeAgentKeys(agent, among.slice(0, MAX_PROBED));
  return probing.catch((error: unknown) => {
    if (hasCode(error, 'io', 'agent')) return [];
    throw error;
  });
}

export async function homeKeys(context: Context, among: KeysOfInterest): Promise<HomeKeys> {
  const home = await GnupgHome.open(context);
  if (!home) return { keys: [], find: async () => null };
  const agent = await agentOf(context, home);
  const keys = await agentKeys(context, agent, among);
  return { keys, find: (wanted) => signerAmong(context, agent, keys, wanted) };
}

/**
 * Skips listing gpg-agent's keys if the previous call signed with the best key: the signature will show if it is gone.
 */
export async function signerAgain(context: Context, best: WantedKey): Promise<Signer | null> {
  const home = context.resident && (await GnupgHome.open(context));
  const agent = home && (await agentOf(context, home));
  const key = agent?.daemon.resume(({ publicKey }) => sameKey(publicKey, best.key));
  if (!agent || !key) return null;
  const signer = gpgAgentSigner(context, agent, { ...key, isPresumed: true }, best.description);
  return withCertificates(signer, best.certificates);
}

export async function findInAgent(context: Context, wanted: readonly WantedKey[]): Promise<Signer | Miss> {
  try {
    const again = wanted[0] && (await signerAgain(context, wanted[0]));
    return again ?? (await (await homeKeys(context, [])).find(wanted)) ?? { faults: [] };
  } catch (error) {
    if (hasCode(error, 'agent', 'timeout', 'io')) return { faults: [error.message] };
    throw error;
  }
}

export async function listAgent(context: Context): Promise<SourceListing[]> {
  const { keys } = await homeKeys(context, 'all');
  const all = namedKeys(await certificatesWithKeys(context, keys), null);
  return [{ certified: all.filter(({ key }) => heldKeyFor(keys, key.publicKey)) }];
}
