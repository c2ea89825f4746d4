// Signing through gpg-agent, with its prompts and its failures.
import { randomBytes } from 'node:crypto';
import type { HashName } from '../../crypto/algorithms.js';
import { hashIdOf } from '../../crypto/openpgp/signature.js';
import type { Signer } from '../../crypto/signer.js';
import { plainIdentity } from '../../crypto/ssh/identity.js';
import { keyLabel } from '../../crypto/ssh/key.js';
import { joinSignature } from '../../crypto/verifier.js';
import { percentEscape } from '../../encoding/escape.js';
import { hasCode, KeysignError } from '../../errors.js';
import { type AskDaemon, socketPath } from '../../gnupg/daemon.js';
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
} from '../../host/prompt/secrets.js';
import { type GpgAgentKey, type HomeAgent, insertCard } from './agent.js';
import { parseSexpFields, sexpNumber } from './sexp.js';

/** libgpg-error's numbers. */
const ERROR = {
  badPassphrase: 11,
  noSecretKey: 17,
  noPinentry: 85,
  badPin: 87,
  cancelled: 99,
  cardRemoved: 110,
  cardNotPresent: 112,
  pinBlocked: 130,
  fullyCancelled: 198,
};
const SYSTEM_ERROR = 1 << 15;
/** For an EdDSA message that is itself a digest, as in OpenPGP: the hash that it passes as. */
const HASH_OF_LENGTH: Readonly<Record<number, HashName>> = { 32: 'sha256', 48: 'sha384', 64: 'sha512' };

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
  { home, daemon }: HomeAgent,
  key: GpgAgentKey,
  description: string = keyLabel(key.publicKey),
): Signer {
  const { keygrip, publicKey, card } = key;
  const request = { kind: card ? 'PIN' : 'passphrase', subject: description } as const;
  /**
   * Set if the session has state beyond its options (a card, or the loopback mode), so that no other call may reuse it.
   */
  let isOwnSession = card !== null;
  let hasPrompted = false;
  /** The secret that last worked. It is given again, with no prompt, if the agent has forgotten it since. */
  let accepted: Secret | undefined;

  /** In loopback mode the agent asks keysign for the secret, in place of its pinentry. */
  async function askToSign(
    ask: AskDaemon,
    loopback: boolean,
    setData: (after: readonly string[]) => Promise<Preparations | null>,
  ): Promise<{ reply: AssuanReply; secret?: Secret } | null> {
    isOwnSession ||= loopback;
    const question = `Enter the ${request.kind} to sign with ${[...description].slice(0, 80).join('')}`;
    const preparations = [
      ...(loopback ? ['OPTION pinentry-mode=loopback'] : []),
      `SIGKEY ${keygrip}`,
      `SETKEYDESC ${percentEscape(question).replaceAll('+', '%2B').replaceAll(' ', '+')}`,
    ];
    const unsent = await setData(preparations);
    if (!unsent) return null;
    let secret: Secret | undefined;
    let wantsConfirmation = false;
    async function inquire(keyword: string): Promise<Buffer | null> {
      hasPrompted = true;
      if (keyword === 'PINENTRY_LAUNCHED') return Buffer.alloc(0);
      // To gpg-agent, an empty answer is a yes, and only the user may give that.
      wantsConfirmation ||= keyword === 'CONFIRM';
      if (keyword !== 'PASSPHRASE') return null;
      // A second question means that the first answer was wrong, and it is never sent twice.
      if (secret) return null;
      secret =
        accepted ?? (await obtainSecret({ ...context, secret: configuredSecret(context, home) ?? undefined }, request));
      return secret.value;
    }
    const touchNotice = (): string | null => (hasPrompted ? null : 'waiting for gpg-agent: the card may want a touch');
    const notice = card ? touchNotice : undefined;
    const reply = await ask('PKSIGN', { ...unsent, inSession: true, inquire, wait: { seconds: 5 * ATTENDED, notice } });
    if (secret) accepted = reply.ok ? secret : undefined;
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

  /**
   * For a key that is only presumed to be there. If it or the daemon is gone, the call is handed back to search afresh,
   * unless the user has been prompted already.
   */
  function presuming(ask: AskDaemon): AskDaemon {
    function giveUp(): void {
      if (!hasPrompted) context.resident?.handBack();
    }
    return async (command, asking) => {
      const reply = await ask(command, asking).catch((error: unknown) => {
        if (hasCode(error, 'agent')) giveUp();
        throw error;
      });
      if (!reply.ok && reply.code === ERROR.noSecretKey) giveUp();
      return reply;
    };
  }

  /** Null when this agent cannot take the data. */
  async function signData(ask: AskDaemon, hash: HashName | undefined, data: Buffer): Promise<Buffer | null> {
    const hashId = hashIdOf(hash);
    /** Gives the commands that are still to be sent with the request to sign. */
    const setData = async (after: readonly string[]): Promise<Preparations | null> => {
      if (!hashId)
        return (await ask('SETHASH --inquire', { inSession: true, after, inquire: async () => data })).ok ? {} : null;
      const setHash = `SETHASH ${hashId} ${data.toString('hex')}`;
      // A card is asked only once the digest has been taken, as that may cost a try.
      if (!card) return { after, needs: setHash };
      const reply = await ask(setHash, { inSession: true, after });
      if (!reply.ok) throw failure(reply, undefined);
      return {};
    };
    const loopback =
      Boolean(configuredSecret(context, home)) ||
      !context.mayPrompt ||
      context.ownPrompt === true ||
      home.option('pinentry-mode') === 'loopback';
    let outcome = await askToSign(ask, loopback, setData);
    // gpg-agent has no working pinentry, so nothing was tried. Retry in loopback mode, where keysign asks or says why
    // not.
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
      async function signWith(ask: AskDaemon): Promise<Uint8Array> {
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
        return viaSsh.sign({ ...message, bytes: async () => data }).catch((error: unknown) => {
          if (card || !hasCode(error, 'agent')) throw error;
          // gpg-agent unlocks a key with another key's cached passphrase if that fits, but not for its ssh socket.
          const advice = 'if another of its keys has the same passphrase, to make it forget that';
          throw new KeysignError(
            'agent',
            `gpg-agent could not sign with ${description}: ${error.message}`,
            gpgconfHint(context, home.path, advice, '--reload gpg-agent'),
          );
        });
      }
      return daemon.run(
        (ask) => signWith(key.isPresumed ? presuming(ask) : ask),
        () => (isOwnSession ? null : key),
      );
    },
  };

  /**
   * The ssh socket can be given neither a terminal nor a passphrase. A signature over random bytes, which is thrown away,
   * gets the passphrase into the agent's cache first. A card would want two touches, so it is only told the terminal.
   */
  async function unlockFor(ask: AskDaemon): Promise<void> {
    if (card) await ask('UPDATESTARTUPTTY');
    else await signData(ask, 'sha256', randomBytes(32));
  }
}
