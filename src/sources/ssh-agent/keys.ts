// Looks for keys in every ssh-agent that the user has.
import { type Signer, withCertificates } from '../../crypto/signer.js';
import { encodeKeyLine } from '../../crypto/ssh/identity.js';
import { fitsSsh, sshFingerprint } from '../../crypto/ssh/key.js';
import { hintWord } from '../../encoding/escape.js';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { inform } from '../../host/report.js';
import { firstWanted, type WantedKey } from '../holding.js';
import type { Miss, MissingKey, SourceListing } from '../source.js';
import { type AgentListing, agentListings, type SshAgentKey } from './signers.js';

const MAX_KEYS_SHOWN = 5;
const START_AN_AGENT = 'to start one and add your key, run: eval "$(ssh-agent)" && ssh-add';
const START_THE_WINDOWS_AGENT = [
  'to start one, as administrator, run: sc.exe config ssh-agent start= auto',
  'then run: net start ssh-agent',
  'then, as yourself, to add your key, run: ssh-add',
];
const NAME_THE_FILE = 'or name the private key in user.signingKey or keysign.key';

function describe({ identity, comment }: SshAgentKey): string {
  return `${sshFingerprint(identity.key)}${comment ? ` (${comment})` : ''}`;
}

function explain(
  { platform }: Context,
  asked: readonly AgentListing[],
  { subject, path, notes }: MissingKey,
): KeysignError {
  const startAnAgent = platform === 'win32' ? START_THE_WINDOWS_AGENT : [START_AN_AGENT];
  const fault = asked.find((listing) => listing.fault)?.fault;
  if (fault) {
    const message = `${fault.message}, and the private half of ${subject}, is nowhere else`;
    return new KeysignError(fault.code, message, ...notes, ...(fault.hints.length > 0 ? fault.hints : startAnAgent));
  }
  if (asked.length === 0) {
    const message = `only the public half of ${subject}, is at hand, and there is no ssh-agent`;
    return new KeysignError('key-not-found', message, ...notes, ...startAnAgent, NAME_THE_FILE);
  }
  const keys = asked.flatMap((listing) => listing.keys).map(describe);
  const held = keys.slice(0, MAX_KEYS_SHOWN).join(', ') + (keys.length > MAX_KEYS_SHOWN ? ' and more' : '');
  return new KeysignError(
    'key-not-found',
    `the ssh-agent does not hold ${subject}`,
    `it holds ${held || 'no keys'}; to add yours, run: ssh-add ${hintWord(platform, path ?? 'PRIVATE-KEY-FILE')}`,
    ...notes,
    NAME_THE_FILE,
  );
}

export async function findInAgents(context: Context, wanted: readonly WantedKey[]): Promise<Signer | Miss> {
  const asked: AgentListing[] = [];
  for await (const listing of wanted.some(({ key }) => fitsSsh(key)) ? agentListings(context) : []) {
    const signers = listing.keys.map(({ signer }) => signer);
    const found = firstWanted(wanted, signers);
    if (found) return found;
    asked.push(listing);
  }
  const faults = asked.flatMap(({ fault }) => fault?.message ?? []).slice(0, 1);
  return { faults, explain: (missing) => explain(context, asked, missing) };
}

export async function listAgents(context: Context): Promise<SourceListing[]> {
  const listed: SourceListing[] = [];
  for await (const { keys, fault } of agentListings(context)) {
    for (const { identity, comment } of keys)
      listed.push({ name: `key::${encodeKeyLine(identity)}`, key: identity.key, comment });
    if (fault) listed.push({ name: null, fault });
  }
  return listed;
}

export async function firstAgentKey(context: Context): Promise<Signer> {
  let reason = 'there is no ssh-agent';
  for await (const { keys, fault } of agentListings(context)) {
    // After a timeout, do not go on: the next agent's first key is not the one that usually signs.
    if (fault?.code === 'timeout') throw fault;
    const [first] = keys;
    if (first) {
      const { identity, signer } = first;
      inform(context, `no key is named, so signing with the ssh-agent's first: ${describe(first)}`);
      return withCertificates(signer, identity.certificate ? [{ format: 'ssh', data: identity.blob }] : []);
    }
    reason = fault?.message ?? 'the ssh-agent holds none';
  }
  throw new KeysignError(
    'key-not-found',
    `no key is named, and ${reason}`,
    'to name one, run: git config --global user.signingKey ~/.ssh/id_ed25519',
  );
}
