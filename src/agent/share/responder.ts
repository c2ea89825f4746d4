// Carries out the decision on each request: it logs, asks the user, and signs.
import { sshFingerprint } from '../../crypto/ssh/key.js';
import { uint32 } from '../../encoding/bytes.js';
import { sshStrings } from '../../encoding/ssh-wire.js';
import { hasCode, KeysignError } from '../../errors.js';
import { signSshMessage } from '../../formats/ssh/sign.js';
import { signedMessage } from '../../formats/ssh/sshsig.js';
import type { Confirmation } from '../../host/prompt/confirm.js';
import { spentNoTry } from '../../sources/device-secret.js';
import type { SharedKey } from './key.js';
import type { ShareLog } from './log.js';
import { decideRequest, type GitSigning, NAMESPACE } from './request.js';

const REPLY = { failure: 5, list: 12, signature: 14 };
const KEY_COMMENT = 'keysign: signs only for git';
/** Fewer than the connections that server.ts allows, so that it always has one that it may drop. */
const MAX_WAITING = 64;
const DIGITS_ASKED = 16;

/** One run of `keysign agent share`. */
export interface Sharing {
  readonly key: SharedKey;
  readonly log: ShareLog;
  /** Null if signatures need no confirmation. */
  readonly confirm: Confirmation | null;
  /** Aborting it ends the run, with the reason as its error. */
  readonly ending: AbortController;
}

export class Responder {
  readonly #sharing: Sharing;
  #turn: Promise<unknown> = Promise.resolve();
  #waiting = 0;

  constructor(sharing: Sharing) {
    this.#sharing = sharing;
  }

  /** The reply to a request. It never rejects: a failure that it cannot go on from ends the sharing. */
  async respond(request: Buffer, isAwaited: () => boolean): Promise<Buffer> {
    const { key, log } = this.#sharing;
    try {
      const decision = decideRequest(request, key);
      if (decision.kind === 'refuse') return this.#refuse(decision.reason);
      if (decision.kind === 'sign') return await this.#signInTurn(decision, isAwaited);
      log('granted', 'listing the key');
      const entries = key.identities.map(({ blob }) => sshStrings(blob, KEY_COMMENT));
      return Buffer.concat([Buffer.of(REPLY.list), uint32(entries.length), ...entries]);
    } catch (error) {
      return this.#end(error);
    }
  }

  #refuse(reason: string): Buffer {
    this.#sharing.log('refused', reason);
    return Buffer.of(REPLY.failure);
  }

  #end(error: unknown): Buffer {
    this.#sharing.ending.abort(error);
    return Buffer.of(REPLY.failure);
  }

  /** One at a time, so that there is one question at a time, and so that no request follows a PIN that was refused. */
  async #signInTurn(signing: GitSigning, isAwaited: () => boolean): Promise<Buffer> {
    const subject = `signing ${signing.hash}:${signing.digest.toString('hex')}`;
    if (this.#waiting >= MAX_WAITING) return this.#refuse(`${subject}: ${MAX_WAITING} requests are waiting already`);
    this.#waiting++;
    const reply = this.#turn
      .then(async () => {
        const objection = await this.#objection(signing, isAwaited);
        return objection ? this.#refuse(`${subject}: ${objection}`) : this.#sign(signing, subject);
      })
      .catch((error: unknown) => this.#end(error))
      .finally(() => this.#waiting--);
    this.#turn = reply;
    return reply;
  }

  /** Why a request that is in order is not signed all the same. Null if it may be. */
  async #objection({ digest }: GitSigning, isAwaited: () => boolean): Promise<string | null> {
    const { key, confirm, ending } = this.#sharing;
    const isWanted = (): boolean => isAwaited() && !ending.signal.aborted;
    if (confirm && isWanted()) {
      const start = digest.toString('hex').slice(0, DIGITS_ASKED);
      const denial = await confirm(`Sign for git with ${sshFingerprint(key.signer.publicKey)} (digest ${start})?`);
      if (denial) return denial;
    }
    return isWanted() ? null : 'the connection has closed';
  }

  async #sign({ hash, digest, keyHash }: GitSigning, subject: string): Promise<Buffer> {
    const { key, log, ending } = this.#sharing;
    // The line comes first, so that there is no signature without one.
    log('granted', subject);
    try {
      // The message is built anew, so that nothing else of the client's can reach the key.
      const blob = await signSshMessage(key.signer, keyHash, signedMessage(NAMESPACE, hash, digest), ending.signal);
      return Buffer.concat([Buffer.of(REPLY.signature), sshStrings(blob)]);
    } catch (error) {
      if (!(error instanceof KeysignError)) throw error;
      const reason =
        hasCode(error, 'no-passphrase') && !key.signer.stake
          ? 'the key is locked again: unlock it on the host, or start the sharing anew'
          : error.message;
      log('failed', `${subject}: ${reason}`);
      if ((key.signer.stake && !spentNoTry(error)) || hasCode(error, 'wrong-passphrase', 'signer'))
        throw new KeysignError(
          error.code,
          `the sharing has ended: ${error.message}`,
          'put that right, and start it again',
        );
      return Buffer.of(REPLY.failure);
    }
  }
}
