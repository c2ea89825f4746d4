// Turns commits, tags and push certificates into verdicts. `Judge.read` parses one into a `Submission`, which can then
// be judged under any number of trusts.
import { HASH_IDS, MD5_ID } from '../crypto/openpgp/signature.js';
import type { PublicKey } from '../crypto/public-key.js';
import { describeKey } from '../crypto/public-key.js';
import type { VerifiedFormat } from '../crypto/signer.js';
import { parseIdentity, type SshIdentity } from '../crypto/ssh/identity.js';
import { CheckBatch } from '../crypto/thread-pool.js';
import { bitLength } from '../encoding/bytes.js';
import { isAhead } from '../encoding/time.js';
import { isUnreadable, malformed } from '../errors.js';
import { NOT_ONE, type ParsedSignature, parseEmbedded } from '../formats/read.js';
import { sniffFormat } from '../formats/sniff.js';
import type { GitObject } from '../git/objects.js';
import { OBJECT_LIMIT, overLimit } from '../limits.js';
import { judge } from '../operations/verify.js';
import type { Match } from '../trust/match.js';
import type { Trust } from '../trust/trust.js';
import { bareVerdict, type FullVerdict, type Prepared, type TrustLevel, unreadable } from '../trust/verdict.js';
import {
  type SignedObject,
  type SignedPayload,
  splitCommit,
  splitTag,
  withoutTimestampBlock,
} from './signed-object.js';

/** What a `Judge` requires of every signature, whichever trust it is judged under. */
export interface Standard {
  readonly now: number;
  /** The key must be valid now, as well as at the time that the signer claims. */
  readonly validNow: boolean;
  /** The signer must be the committer or the tagger. A `Demand` can turn this off, but not on. */
  readonly requireIdentity: boolean;
  /** Weak algorithms are `not-allowed`. */
  readonly refuseWeak: boolean;
  /**
   * Ignore the block that OpenTimestamps adds after a signature. Nobody has signed it, so the guard does not allow it.
   */
  readonly allowTimestampBlock?: boolean;
  readonly minimumLevel?: TrustLevel | undefined;
  /** For SSH signatures. Default: `git`. */
  readonly namespace?: string;
  /** See `Circumstances`. */
  readonly keysOnly?: boolean;
}

/** The standard for each purpose: admitting new commits, auditing a history, and reporting on one (`keysign log`). */
export const STANDARDS = {
  admit: { validNow: true, refuseWeak: true, requireIdentity: true },
  audit: { validNow: false, refuseWeak: true, requireIdentity: true },
  report: { validNow: false, refuseWeak: false, requireIdentity: false, allowTimestampBlock: true },
} as const satisfies Record<string, Omit<Standard, 'now'>>;

/** What one policy asks of a signature, where that differs from the standard. */
export interface Demand {
  readonly validNow?: boolean | undefined;
  readonly requireIdentity?: boolean;
  /** A time before which the signature cannot have been made, whatever it claims. */
  readonly notBefore?: number | undefined;
  /** See `Circumstances` for these two. */
  readonly asOfThen?: boolean;
  readonly waivesCrls?: boolean;
}

/** A signed object that has been read, and can be judged under any trust. */
export interface Submission {
  /** The verdict under this trust. It may be called several times. */
  under(trust: Trust, demand?: Demand): Promise<FullVerdict>;
  /** A cheap test, with no signature checked. If false, the verdict under this trust cannot be good. */
  mayBeKnownTo(trust: Trust): boolean;
  /**
   * Queues the signature's check in `batch`, with the key that `likely` has for it. Run the batch before calling
   * `under`. It only saves time: no verdict changes, under this trust or any other.
   */
  checkAhead?(likely: Trust, batch: CheckBatch): void;
}

function settledAs(verdict: FullVerdict): Submission {
  return { under: async () => verdict, mayBeKnownTo: () => false };
}

const UNSIGNED_BLOCK = "nobody has signed its OpenTimestamps block: sign without that tool's wrapper in gpg.program";
const MAX_IDENTITIES_KEPT = 20_000;

function weakKey(key: PublicKey | null | undefined): string | null {
  return key && (key.type === 'dsa' || (key.type === 'rsa' && bitLength(key.n) < 2048)) ? describeKey(key) : null;
}

const WEAK_HASHES: ReadonlyMap<string, string> = new Map([
  ['md5', 'MD5'],
  ['sha1', 'SHA-1'],
  ['ripemd160', 'RIPEMD-160'],
]);

function weakHash(hash: string | null | undefined): string | null {
  return (hash && WEAK_HASHES.get(hash)) || null;
}

/** The weak algorithm that a signature rests on, if there is one. */
function weakness({ details, cause }: FullVerdict): string | null {
  if (!details) return cause === 'md5' ? 'MD5' : null;
  switch (details.format) {
    case 'ssh': {
      const {
        identity: { key, certificate },
        signature,
      } = details.sshsig;
      return (
        weakKey(key) ??
        weakHash(signature.hash) ??
        weakKey(certificate?.authority) ??
        weakHash(certificate?.authorityHash)
      );
    }
    case 'openpgp': {
      const { packet, signedBy } = details;
      return (
        weakHash(packet.hashId === MD5_ID ? 'md5' : HASH_IDS.get(packet.hashId)) ??
        weakKey(signedBy?.key.publicKey) ??
        weakKey(signedBy?.certificate.primary.publicKey)
      );
    }
    case 'x509': {
      // The anchor is trusted for being listed, so the hash of its own signature does not matter.
      const hashes = [details.signerInfo.hash, ...details.chain.slice(0, -1).map(({ algorithm }) => algorithm?.hash)];
      return (
        [...hashes.map(weakHash), ...details.chain.map(({ publicKey }) => weakKey(publicKey))].find(Boolean) ?? null
      );
    }
    case 'sigstore':
      return weakKey(details.key);
  }
}

export function notAllowed(verdict: FullVerdict | null, reason: string): FullVerdict {
  return { ...(verdict ?? bareVerdict('not-allowed', null, null)), status: 'not-allowed', reason };
}

export class Judge {
  readonly #standard: Standard;
  /** A history has few keys and many signatures, so each key is parsed and imported once. */
  readonly #identities = new Map<string, SshIdentity>();

  /** The trust of the latest verdict. `readAhead` guesses that the next commits fall under it too. */
  #likelyTrust: Trust | undefined;

  constructor(standard: Standard) {
    this.#standard = standard;
  }

  readonly #readIdentity = (blob: Buffer): SshIdentity => {
    const id = blob.toString('latin1');
    const identity = this.#identities.get(id) ?? parseIdentity(Buffer.from(blob));
    if (this.#identities.size < MAX_IDENTITIES_KEPT) this.#identities.set(id, identity);
    return identity;
  };

  #judge(
    prepared: Prepared,
    format: VerifiedFormat,
    { payload, email, time }: SignedPayload & Partial<SignedObject>,
    { notBefore = 0, validNow = this.#standard.validNow, requireIdentity = true, asOfThen, waivesCrls }: Demand,
    { address, match }: { address: string | undefined; match: Match | undefined },
  ): FullVerdict {
    const { now, refuseWeak, minimumLevel, keysOnly, namespace = 'git' } = this.#standard;
    // `notBefore` counts even if it is a little ahead of this clock, or a verdict would change when the clock got there.
    const earliest = isAhead(notBefore, now) ? now : notBefore;
    const validAt = validNow || notBefore ? Math.max(earliest, validNow ? now : Math.min(now, time ?? 0)) : undefined;
    const circumstances = {
      now,
      namespace,
      // As in git, a time of zero is no time.
      signedAt: time || earliest || now,
      validAt,
      asOfThen,
      waivesCrls,
      email: address ?? (requireIdentity && this.#standard.requireIdentity ? email : undefined),
      minimumLevel,
      keysOnly,
      match,
    };
    const [verdict, second] = judge(prepared, format, payload, circumstances);
    if (!verdict || second) return bareVerdict('malformed', format, NOT_ONE);
    const weak = refuseWeak && (verdict.status === 'good' || verdict.status === 'unsupported') && weakness(verdict);
    return weak ? notAllowed(verdict, `the signature rests on ${weak}, which is too weak`) : verdict;
  }

  /** Like `read`, for an object that is split already; null is an unsigned one. */
  readSigned(object: (SignedPayload & Partial<SignedObject>) | null, address?: string): Submission {
    if (!object?.signature) return settledAs(bareVerdict('unsigned', null, null));
    let signature: ParsedSignature;
    try {
      const text = withoutTimestampBlock(object.signature);
      if (text !== object.signature && !this.#standard.allowTimestampBlock) throw malformed(UNSIGNED_BLOCK);
      signature = parseEmbedded(text, this.#readIdentity);
    } catch (error) {
      return settledAs(unreadable(error, sniffFormat(Buffer.from(object.signature, 'latin1'))));
    }
    let match: Match | undefined;
    return {
      under: async (trust, demand = {}) => {
        this.#likelyTrust = trust;
        return this.#judge(await trust.prepare(signature), signature.format, object, demand, { address, match });
      },
      mayBeKnownTo: (trust) => trust.mayKnow(signature),
      checkAhead(likely, batch) {
        try {
          match = likely.matchAhead(signature, { payload: object.payload, batch }) ?? undefined;
        } catch (error) {
          // `under` will run into the same error, and make it the verdict.
          if (!isUnreadable(error)) throw error;
        }
      },
    };
  }

  /** Parses a commit or tag. With `address`, the key must be trusted for that address, whoever the committer is. */
  read({ id, type, data }: GitObject, address?: string): Submission {
    let object: SignedObject | null;
    try {
      if (!data) throw overLimit(`the ${type}`, OBJECT_LIMIT);
      object = type === 'tag' ? splitTag(data, id) : splitCommit(data, id);
    } catch (error) {
      return settledAs(unreadable(error, null));
    }
    return this.readSigned(object, address);
  }

  /** Reads the objects, and resolves once the thread pool has checked their signatures. */
  async readAhead(objects: readonly GitObject[]): Promise<[GitObject, Submission][]> {
    const likely = this.#likelyTrust;
    const batch = new CheckBatch();
    const read = objects.map((object): [GitObject, Submission] => {
      const submission = this.read(object);
      if (likely) submission.checkAhead?.(likely, batch);
      return [object, submission];
    });
    await batch.run();
    return read;
  }
}
