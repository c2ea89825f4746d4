// The keys that ssh-agents hold, as signers.
import { fidoApplication } from '../../crypto/public-key.js';
import type { Signer } from '../../crypto/signer.js';
import { parseIdentity, type SshIdentity } from '../../crypto/ssh/identity.js';
import { sshFingerprint } from '../../crypto/ssh/key.js';
import { parseSshSignature, sshAlgorithms } from '../../crypto/ssh/signature.js';
import { about, hasCode, isUnreadable, KeysignError, tryParse } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { Spare } from '../../host/spare.js';
import { KIB, type Limit } from '../../limits.js';
import { PAGEANT } from './connect.js';
import { agentSockets } from './locate.js';
import { type AgentLine, listKeys, signWithAgent } from './protocol.js';

/** OpenSSH's agent takes requests of up to 256 KiB, the key included. */
const AGENT_LIMIT: Limit = { bytes: 240 * KIB, of: 'what an ssh-agent signs with an RSA or ECDSA key in this format' };
const RSA_FLAGS: Readonly<Record<string, number>> = { sha256: 2, sha512: 4 };

export interface SshAgentKey {
  readonly identity: SshIdentity;
  readonly comment: string;
  readonly signer: Signer;
}

/** What one agent holds, or why it could not be asked. */
export type AgentListing =
  { readonly keys: SshAgentKey[]; readonly fault?: undefined } | { readonly keys: []; readonly fault: KeysignError };

export function agentSigner(context: Context, line: AgentLine, { key, blob }: SshIdentity): Signer {
  const hashes = [...sshAlgorithms(key)].flatMap(([name, hash]) => (hash && name !== 'ssh-rsa' ? [hash] : []));
  return {
    publicKey: key,
    hashes,
    async sign(request) {
      const flags = key.type === 'rsa' ? (RSA_FLAGS[request.hash ?? ''] ?? 0) : 0;
      const message = await request.bytes(AGENT_LIMIT);
      try {
        const answer = await signWithAgent(context, line, blob, message, flags);
        if (!answer) {
          throw new KeysignError(
            'agent',
            `the ssh-agent refused to sign with ${sshFingerprint(key)}`,
            'if the key is on a device, plug it in and touch it; if it needs a confirmation or a PIN, the agent must be able to ask',
          );
        }
        if (fidoApplication(key) !== undefined) return answer;
        const { algorithm, hash, raw } = parseSshSignature(key, answer);
        if (hash === request.hash) return raw;
        throw new KeysignError(
          'agent',
          `the ssh-agent was asked for ${request.hash} and signed with ${algorithm}`,
          'update the agent, or use an Ed25519 key',
        );
      } catch (error) {
        throw about(`the ssh-agent at ${line.path}`, error);
      }
    },
  };
}

/** Null for each that cannot be read. */
function parseIdentities({ resident }: Context, blobs: readonly Buffer[]): (SshIdentity | null)[] {
  const parse = (): (SshIdentity | null)[] => blobs.map((blob) => tryParse(() => parseIdentity(Buffer.from(blob))));
  return resident?.cache('keys of an ssh-agent', () => blobs, parse) ?? parse();
}

async function listAgent(context: Context, path: string): Promise<AgentListing> {
  try {
    const line: AgentLine = { path, spare: new Spare() };
    const entries = await listKeys(context, line);
    const identities = parseIdentities(
      context,
      entries.map(({ blob }) => blob),
    );
    const keys = entries.flatMap(({ comment }, index): SshAgentKey[] => {
      const identity = identities[index];
      return identity ? [{ identity, comment, signer: agentSigner(context, line, identity) }] : [];
    });
    return { keys };
  } catch (error) {
    if (isUnreadable(error))
      return { keys: [], fault: new KeysignError('agent', `the ssh-agent at ${path}: ${error.message}`) };
    if (hasCode(error, 'agent', 'timeout')) return { keys: [], fault: error };
    throw error;
  }
}

/** Asks each agent in turn, and only as far as the caller reads. */
export async function* agentListings(context: Context): AsyncGenerator<AgentListing> {
  for (const path of agentSockets(context)) {
    const listing = await listAgent(context, path);
    // Few people run Pageant, so its absence is a fault only for one who has named it.
    const isAbsent = path === PAGEANT && context.env.SSH_AUTH_SOCK !== PAGEANT && listing.fault?.code === 'agent';
    if (!isAbsent) yield listing;
  }
}
