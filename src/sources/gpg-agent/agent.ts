// gpg-agent as a key source: the commands are in GnuPG's manual, under "Agent's Assuan Protocol".

import { randomBytes } from 'node:crypto';
import type { HashName } from '../../crypto/algorithms.js';
import type { KeyPacket } from '../../crypto/openpgp/key.js';
import { hashIdOf } from '../../crypto/openpgp/signature.js';
import type { PublicKey } from '../../crypto/public-key.js';
import type { Signer } from '../../crypto/signer.js';
import { plainIdentity } from '../../crypto/ssh/identity.js';
import { keyLabel } from '../../crypto/ssh/key.js';
import { joinSignature } from '../../crypto/verifier.js';
import { percentEscape } from '../../encoding/escape.js';
import { KeysignError, tryParse } from '../../errors.js';
import { type Ask, Daemon, socketPath } from '../../gnupg/daemon.js';
import type { GnupgHome } from '../../gnupg/home.js';
import { gpgconfHint } from '../../gnupg/installation.js';
import type { AssuanReply, Preparations } from '../../host/assuan.js';
import type { Context, GivenSecret } from '../../host/context.js';
import { ATTENDED } from '../../host/deadline.js';
import {
  givenSecret,
  obtainSecret,
  type Secret,
  secretFromFile,
  secretFromValue,
  wrongSecret,
} from '../../host/secrets.js';
import { parseSexpFields, parseSexpKey, sexpNumber } from './sexp.js';

/** libgpg-error's numbers. */
const ERROR = {
  badPassphrase: 11,
  noPinentry: 85,
  badPin: 87,
  cancelled: 99,
  cardRemoved: 110,
  cardNotPresent: 112,
  pinBlocked: 130,
  fullyCancelled: 198,
};
const MAX_LINE = 1000;
const SYSTEM_ERROR = 1 << 15;
/** What a graphical pinentry needs to find the user's screen. */
const SESSION_VARIABLES = [
  'DISPLAY',
  'XAUTHORITY',
  'WAYLAND_DISPLAY',
  'XDG_SESSION_TYPE',
  'DBUS_SESSION_BUS_ADDRESS',
  'PINENTRY_USER_DATA',
  'INSIDE_EMACS',
];
/** For an EdDSA message that is itself a digest, as in OpenPGP: the hash that it passes as. */
const HASH_OF_LENGTH: Readonly<Record<number, HashName>> = { 32: 'sha256', 48: 'sha384', 64: 'sha512' };

export interface AgentKey {
  readonly keygrip: string;
  readonly publicKey: PublicKey;
  /** The serial number of the card that it is on. */
  readonly card: string | null;
}

/** A GnuPG home, and the way to its gpg-agent. */
export interface HomeAgent {
  readonly home: GnupgHome;
  readonly daemon: Daemon;
  /** The options for this caller's session. */
  session(): readonly string[];
}

function statusFields(reply: AssuanReply, keyword: string): string[][] {
  return reply.status
    .map((line) => line.split(' '))
    .filter(([first]) => first === keyword)
    .map((fields) => fields.slice(1));
}

/** A keygrip is a digest of the public key, so keysign's agent need ask for each only once. */
async function readKey({ resident }: Context, home: GnupgHome, ask: Ask, keygrip: string): Promise<PublicKey | null> {
  const empty = (): { key: PublicKey | null } => ({ key: null });
  const known = resident?.keep('keygrip', () => [home.path, keygrip], empty) ?? empty();
  const reply = known.key ? null : await ask(`READKEY ${keygrip}`);
  if (reply?.ok) known.key = tryParse(() => parseSexpKey(reply.data));
  return known.key;
}

/** Every key that the agent has or knows the card of. No passphrase or card is needed for this. */
export async function listAgentKeys(context: Context, { home, daemon }: HomeAgent): Promise<AgentKey[]> {
  async function list(ask: Ask): Promise<AgentKey[]> {
    const keys: AgentKey[] = [];
    for (const [keygrip = '', type, serial = '-'] of statusFields(await ask('KEYINFO --list'), 'KEYINFO')) {
      const publicKey = /^[0-9A-F]{40}$/.test(keygrip) ? await readKey(context, home, ask, keygrip) : null;
      if (publicKey) keys.push({ keygrip, publicKey, card: type === 'T' ? serial : null });
    }
    return keys;
  }
  return home.hasSecretKeys ? daemon.query(list) : [];
}

/** The first of the keys that can sign now: on disk, or on a card that is plugged in. */
export async function firstAvailable({ daemon }: HomeAgent, keys: readonly AgentKey[]): Promise<AgentKey | undefined> {
  if (!keys[0]?.card) return keys[0];
  const present = await daemon.run(async (ask) => {
    const replies = [await ask('SCD SERIALNO'), await ask('SCD GETINFO card_list'), await ask('SCD KEYINFO --list')];
    // Newer versions also list the keygrips, and so find a key on a second card that holds a copy of it.
    return replies
      .flatMap((reply) => [...statusFields(reply, 'SERIALNO'), ...statusFields(reply, 'KEYINFO')])
      .map(([id]) => id);
  });
  return keys.find(({ card, keygrip }) => !card || present.includes(card) || present.includes(keygrip));
}

/** An OpenPGP card's long number holds its maker and the serial number that is printed on it. */
export function insertCard(keys: readonly AgentKey[]): KeysignError {
  const names = [...new Set(keys.flatMap(({ card }) => card ?? []))].map((card) =>
    card.replace(/^D27600012401.{4}(.{4})(.{8}).{4}$/, '$1 $2'),
  );
  return new KeysignError(
    'key-not-found',
    'the key is on a card that is not plugged in',
    `insert the card with the serial number ${names.join(' or ')}`,
  );
}

/** The agent's pinentry opens the terminal by name, so GPG_TTY is needed only where keysign has none to name. */
function sessionCommands(context: Context): string[] {
  const { env } = context;
  const options = {
    ttyname: context.terminal()?.name() ?? env.GPG_TTY,
    ttytype: env.TERM,
    'lc-ctype': env.LC_ALL || env.LC_CTYPE || env.LANG,
    ...Object.fromEntries(SESSION_VARIABLES.map((name) => [`putenv=${name}`, env[name]])),
  };
  const given = Object.entries(options).filter(([, value]) => value && !/[\r\n]/.test(value));
  const commands = given.map(([name, value]) => `OPTION ${name}=${value}`);
  // A line that is too long would get more than one reply.
  return [...commands.filter((line) => Buffer.byteLength(line) < MAX_LINE), 'OPTION allow-pinentry-notify'];
}

export function agentOf(context: Context, home: GnupgHome): HomeAgent {
  let commands: readonly string[] | undefined;
  function session(): readonly string[] {
    commands ??= sessionCommands(context);
    return commands;
  }
  return { home, session, daemon: new Daemon(context, home.path, 'gpg-agent', session) };
}

function configuredSecret(context: Context, home: GnupgHome): GivenSecret | null {
  const [text, path] = [home.option('passphrase'), home.option('passphrase-file')];
  return (
    givenSecret(context) ??
    (path
      ? secretFromFile(context, 'passphrase-file in gpg.conf', path)
      : text
        ? secretFromValue('gpg.conf', text)
        : null)
  );
}

export function gpgAgentSigner(
  context: Context,
  { home, daemon, session }: HomeAgent,
  key: AgentKey,
  description: string = keyLabel(key.publicKey),
): Signer {
  const { keygrip, publicKey, card } = key;
  const request = { kind: card ? 'PIN' : 'passphrase', subject: description } as const;
  /** Whether the session holds more than its options: a card, or the loopback mode. */
  let isOwnSession = card !== null;

  /** In loopback mode the agent asks keysign for the secret, in place of its pinentry. */
  async function askToSign(
    ask: Ask,
    loopback: boolean,
    setData: (after: readonly string[]) => Promise<Preparations | null>,
  ): Promise<{ reply: AssuanReply; secret?: Secret } | null> {
    isOwnSession ||= loopback;
    const question = `Enter the ${request.kind} to sign with ${[...description].slice(0, 80).join('')}`;
    const preparations = [
      ...session(),
      ...(loopback ? ['OPTION pinentry-mode=loopback'] : []),
      `SIGKEY ${keygrip}`,
      `SETKEYDESC ${percentEscape(question).replaceAll('+', '%2B').replaceAll(' ', '+')}`,
    ];
    const unsent = await setData(preparations);
    if (!unsent) return null;
    let secret: Secret | undefined;
    let prompting = false;
    let wantsConfirmation = false;
    async function inquire(keyword: string): Promise<Buffer | null> {
      prompting = true;
      if (keyword === 'PINENTRY_LAUNCHED') return Buffer.alloc(0);
      // To gpg-agent, an empty answer is a yes, and only the user may give that.
      wantsConfirmation ||= keyword === 'CONFIRM';
      if (keyword !== 'PASSPHRASE') return null;
      // A second question means that the first answer was wrong, and it is never sent twice.
      if (secret) return null;
      secret = await obtainSecret({ ...context, secret: configuredSecret(context, home) ?? undefined }, request);
      return secret.value;
    }
    const touchNotice = (): string | null => (prompting ? null : 'waiting for gpg-agent: the card may want a touch');
    const notice = card ? touchNotice : undefined;
    const reply = await ask('PKSIGN', { ...unsent, inquire, wait: { seconds: 5 * ATTENDED, notice } });
    if (reply.ok || !wantsConfirmation) return { reply, secret };
    throw new KeysignError(
      'cancelled',
      `gpg-agent wants the use of ${description} confirmed, which only its own pinentry can ask for`,
      'install a pinentry, and sign with no loopback mode and no given passphrase',
    );
  }

  function failure(reply: AssuanReply & { ok: false }, secret: Secret | undefined): KeysignError {
    const { code, text } = reply;
    const wasRefused = code === ERROR.badPassphrase || code === ERROR.badPin;
    const wasCancelled = code === ERROR.cancelled || code === ERROR.fullyCancelled;
    if (wasRefused || (secret && wasCancelled))
      return wrongSecret(request, secret ?? { value: Buffer.of(0), origin: null });
    if (wasCancelled) return new KeysignError('cancelled', `no ${request.kind} was entered for ${description}`);
    if (code === ERROR.cardNotPresent || code === ERROR.cardRemoved) return insertCard([key]);
    if (code === ERROR.pinBlocked)
      return new KeysignError('device', "the card's PIN is blocked", 'to unblock it, run: gpg --change-pin');
    return new KeysignError(
      'agent',
      `gpg-agent could not sign with ${description}: ${text}`,
      gpgconfHint(context, home.path, 'to restart it', '--kill gpg-agent'),
    );
  }

  /** Null when this agent cannot take the data. */
  async function signData(ask: Ask, hash: HashName | undefined, data: Buffer): Promise<Buffer | null> {
    const hashId = hashIdOf(hash);
    /** Gives the commands that are still to be sent with the request to sign. */
    const setData = async (after: readonly string[]): Promise<Preparations | null> => {
      if (!hashId) return (await ask('SETHASH --inquire', { after, inquire: async () => data })).ok ? {} : null;
      const setHash = `SETHASH ${hashId} ${data.toString('hex')}`;
      // A card is asked only once the digest has been taken, as that may cost a try.
      if (!card) return { after, needs: setHash };
      const reply = await ask(setHash, { after });
      if (!reply.ok) throw failure(reply, undefined);
      return {};
    };
    const loopback =
      Boolean(configuredSecret(context, home)) ||
      !context.mayPrompt ||
      context.ownPrompt === true ||
      home.option('pinentry-mode') === 'loopback';
    let outcome = await askToSign(ask, loopback, setData);
    // The agent had no way to ask, so nothing was tried. keysign may have one, and else says which there are.
    if (
      !loopback &&
      outcome &&
      !outcome.reply.ok &&
      (outcome.reply.code === ERROR.noPinentry ||
        (outcome.reply.code & SYSTEM_ERROR && outcome.reply.text.includes('<Pinentry>')))
    ) {
      outcome = await askToSign(ask, true, setData);
    }
    if (!outcome) return null;
    if (!outcome.reply.ok) throw failure(outcome.reply, outcome.secret);
    const fields = parseSexpFields(outcome.reply.data);
    return joinSignature(
      publicKey,
      (publicKey.type === 'rsa' ? ['s'] : ['r', 's']).map((name) => sexpNumber(fields, name)),
    );
  }

  return {
    publicKey,
    hashes: ['sha512', 'sha384', 'sha256', 'sha1'],
    stake: card ? async () => ({ device: `the card ${card}`, needsSecret: 'perhaps' }) : undefined,
    async sign(message) {
      const data = await (message.hash ? message.digest() : message.bytes());
      async function signWith(ask: Ask): Promise<Uint8Array> {
        const signature = await signData(ask, message.hash ?? HASH_OF_LENGTH[data.length], data);
        if (signature) return signature;
        // gpg-agent 2.2 signs an EdDSA message of another length only as an ssh-agent, whose prompts go to this session.
        await unlockFor(ask);
        const { agentSigner } = await import('../ssh-agent/signers.js');
        const viaSsh = agentSigner(
          context,
          { path: await socketPath(context, home.path, 'agent-ssh-socket') },
          plainIdentity(publicKey),
        );
        return viaSsh.sign({ ...message, bytes: async () => data });
      }
      return daemon.run(signWith, () => !isOwnSession);
    },
  };

  /**
   * The ssh socket can be given neither a terminal nor a passphrase. A signature over random bytes, which is thrown away,
   * gets the passphrase into the agent's cache first. A card would want two touches, so it is only told the terminal.
   */
  async function unlockFor(ask: Ask): Promise<void> {
    if (card) await ask('UPDATESTARTUPTTY');
    else await signData(ask, 'sha256', randomBytes(32));
  }
}

/** Asks for each key by its keygrip. A forwarded agent lists nothing, and answers only this. */
export async function probeAgentKeys({ home, daemon }: HomeAgent, keys: readonly KeyPacket[]): Promise<AgentKey[]> {
  const keygrips = await home.keygrips(keys.map(({ fingerprint }) => fingerprint));
  return daemon.run(async (ask) => {
    const held: AgentKey[] = [];
    for (const { fingerprint, publicKey } of keys) {
      const keygrip = keygrips.get(fingerprint);
      if (keygrip && publicKey && (await ask(`HAVEKEY ${keygrip}`)).ok) held.push({ keygrip, publicKey, card: null });
    }
    return held;
  });
}
