// Connects to gpg-agent and lists its keys. The commands are in GnuPG's manual, under "Agent's Assuan Protocol".

import type { KeyPacket } from '../../crypto/openpgp/key.js';
import type { PublicKey } from '../../crypto/public-key.js';
import { KeysignError, tryParse } from '../../errors.js';
import { type AskDaemon, Daemon } from '../../gnupg/daemon.js';
import type { GnupgHome } from '../../gnupg/home.js';
import type { AssuanReply } from '../../host/assuan.js';
import type { Context } from '../../host/context.js';
import { parseSexpKey } from './sexp.js';

const MAX_LINE = 1000;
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
export interface GpgAgentKey {
  readonly keygrip: string;
  readonly publicKey: PublicKey;
  /** The serial number of the card that it is on. */
  readonly card: string | null;
  /** It has just signed for another call, and gpg-agent has not been asked whether it still has it. */
  readonly isPresumed?: boolean;
}

/** A GnuPG home, and a client of its gpg-agent. */
export interface HomeAgent {
  readonly home: GnupgHome;
  /** The daemon's note for the next call is the key that has just signed, unless that is on a card. */
  readonly daemon: Daemon<GpgAgentKey>;
}

function statusFields(reply: AssuanReply, keyword: string): string[][] {
  return reply.status
    .map((line) => line.split(' '))
    .filter(([first]) => first === keyword)
    .map((fields) => fields.slice(1));
}

/** A keygrip is a digest of the public key, so keysign's agent need ask for each only once. */
async function readKey(
  { resident }: Context,
  home: GnupgHome,
  ask: AskDaemon,
  keygrip: string,
): Promise<PublicKey | null> {
  const empty = (): { key: PublicKey | null } => ({ key: null });
  const known = resident?.cell('keygrip', [home.path, keygrip], empty) ?? empty();
  const reply = known.key ? null : await ask(`READKEY ${keygrip}`);
  if (reply?.ok) known.key = tryParse(() => parseSexpKey(reply.data));
  return known.key;
}

/** Every key that the agent has or knows the card of. No passphrase or card is needed for this. */
export async function listAgentKeys(context: Context, { home, daemon }: HomeAgent): Promise<GpgAgentKey[]> {
  async function list(ask: AskDaemon): Promise<GpgAgentKey[]> {
    const keys: GpgAgentKey[] = [];
    for (const [keygrip = '', type, serial = '-'] of statusFields(await ask('KEYINFO --list'), 'KEYINFO')) {
      const publicKey = /^[0-9A-F]{40}$/.test(keygrip) ? await readKey(context, home, ask, keygrip) : null;
      if (publicKey) keys.push({ keygrip, publicKey, card: type === 'T' ? serial : null });
    }
    return keys;
  }
  return home.hasSecretKeys ? daemon.query(list) : [];
}

/** The first of the keys that can sign now: on disk, or on a card that is plugged in. */
export async function firstAvailable(
  { daemon }: HomeAgent,
  keys: readonly GpgAgentKey[],
): Promise<GpgAgentKey | undefined> {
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
export function insertCard(keys: readonly GpgAgentKey[]): KeysignError {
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
async function sessionCommands(context: Context): Promise<string[]> {
  const { env } = context;
  const options = {
    ttyname: (await context.terminal()?.name()) ?? env.GPG_TTY,
    ttytype: env.TERM,
    'lc-ctype': env.LC_ALL || env.LC_CTYPE || env.LANG,
    ...Object.fromEntries(SESSION_VARIABLES.map((name) => [`putenv=${name}`, env[name]])),
  };
  const given = Object.entries(options).filter(([, value]) => value && !/[\r\n]/.test(value));
  const commands = given.map(([name, value]) => `OPTION ${name}=${value}`);
  // A line that is too long would get more than one reply.
  return [...commands.filter((line) => Buffer.byteLength(line) < MAX_LINE), 'OPTION allow-pinentry-notify'];
}

export async function agentOf(context: Context, home: GnupgHome): Promise<HomeAgent> {
  return { home, daemon: new Daemon(context, home.path, 'gpg-agent', await sessionCommands(context)) };
}

/** Asks for each key by its keygrip. A forwarded agent lists nothing, and answers only this. */
export async function probeAgentKeys({ home, daemon }: HomeAgent, keys: readonly KeyPacket[]): Promise<GpgAgentKey[]> {
  const keygrips = await home.keygrips(keys.map(({ fingerprint }) => fingerprint));
  return daemon.run(async (ask) => {
    const held: GpgAgentKey[] = [];
    for (const { fingerprint, publicKey } of keys) {
      const keygrip = keygrips.get(fingerprint);
      if (keygrip && publicKey && (await ask(`HAVEKEY ${keygrip}`)).ok) held.push({ keygrip, publicKey, card: null });
    }
    return held;
  });
}
