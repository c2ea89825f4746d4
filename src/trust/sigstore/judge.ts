// Judges Sigstore's signatures: those in bundles, and gitsign's. Each takes three steps: does it match the data, does
// the trusted root vouch for its certificate and its time, and is its signer listed?
import { digestOf } from '../../crypto/digest.js';
import { encodeSpki, type PublicKey } from '../../crypto/public-key.js';
import { plainIdentity } from '../../crypto/ssh/identity.js';
import { sshFingerprint } from '../../crypto/ssh/key.js';
import type { X509Certificate } from '../../crypto/x509/certificate.js';
import { buildIn, identityIn, type KeylessIdentity } from '../../crypto/x509/fulcio.js';
import { formatTime } from '../../encoding/time.js';
import { KeysignError, orError, tryParse, unsupported } from '../../errors.js';
import { type ParsedBundle, parseBundle, splitBundles } from '../../formats/sigstore/bundle.js';
import { enclosedEntry } from '../../formats/sigstore/log-entry.js';
import { bestLine, type LineResult } from '../ssh/lines.js';
import { type AllowedSigner, BUNDLE_NAMESPACE, isForBundles } from '../store/allowed-signers.js';
import { encodeKeylessIdentity, NO_ADDRESS } from '../store/identities.js';
import type { TrustStore } from '../store/store.js';
import {
  bareVerdict,
  type Check,
  type Circumstances,
  DOES_NOT_MATCH,
  type FullVerdict,
  levelShortfall,
  type Prepared,
  type Status,
  settled,
  unreadable,
} from '../verdict.js';
import type { X509Judge } from '../x509/judge.js';
import { checkProofs, type MatchedSignature, type Unproven } from './proofs.js';
import type { SigstoreRoot } from './root.js';

/** Each key that may have signed a bundle costs a pass over the file. */
const MAX_CANDIDATES = 16;

/** The X.509 verdicts on a signature that matches, and whose certificate is not revoked. */
const OPEN_TO_IDENTITY: readonly Status[] = ['untrusted', 'expired', 'wrong-identity'];

const NO_IDENTITY = { identity: null, issuer: null, repository: null, workflow: null };
const UNLOGGED = 'no log entry or timestamp proves that it was made while its certificate was valid';

function withRemark(reason: string | null, remark: string | null): string | null {
  return [reason, remark].filter(Boolean).join('; ') || null;
}

function refusal({ status, reason, isBeyondRoot }: Unproven): LineResult {
  return [status, null, reason, isBeyondRoot ? 'beyond-root' : undefined];
}

function orRefusal(check: Check | KeysignError): Check {
  return check instanceof KeysignError ? settled(unreadable(check, 'sigstore')) : check;
}

/** The identity takes the place of a fingerprint, as the key is new for each signature. */
function keylessFields(
  certificate: X509Certificate,
  identity: KeylessIdentity,
  signer: string | null,
  predicateType: string | null,
): Pick<FullVerdict, 'signer' | 'fingerprint' | 'sigstore'> {
  const { subject, issuer } = identity;
  return {
    signer: signer === NO_ADDRESS ? subject : signer,
    fingerprint: encodeKeylessIdentity(identity),
    sigstore: { identity: subject, issuer, predicateType, ...buildIn(certificate) },
  };
}

export class SigstoreJudge {
  readonly #store: TrustStore;
  readonly #x509: X509Judge;
  readonly #root: SigstoreRoot;
  readonly #allowUnlogged: boolean;

  /** `x509` knows which certificates the store revokes. */
  constructor(store: TrustStore, x509: X509Judge, root: SigstoreRoot, allowUnlogged: boolean) {
    this.#store = store;
    this.#x509 = x509;
    this.#root = root;
    this.#allowUnlogged = allowUnlogged;
  }

  #judgeLines(lines: readonly AllowedSigner[], namespace: string, circumstances: Circumstances): LineResult | null {
    const best = bestLine(lines, { certificate: null }, namespace, circumstances);
    const shortfall = best?.[0] === 'good' && levelShortfall('fully', circumstances);
    return shortfall ? ['untrusted', best[1], shortfall] : best;
  }

  /** `claimed` is when the signer says that they signed, which counts only where nothing proves a time. */
  #judgeKeyless(
    signature: MatchedSignature & { readonly certificate: X509Certificate },
    identity: KeylessIdentity,
    circumstances: Circumstances,
    claimed: number | null,
  ): LineResult {
    const { certificate } = signature;
    const proven = checkProofs(this.#root, signature);
    if ('reason' in proven) return refusal(proven);
    const revokedBy = this.#x509.pathRevokedBy([certificate, ...proven.issuers]);
    if (revokedBy)
      return ['revoked', null, `the identity, its certificate or its authority is revoked by ${revokedBy}`];

    const signedAt = proven.time ?? Math.max(certificate.notBefore, claimed ?? 0);
    const lines = this.#store.ssh.linesOfIdentity(identity);
    const result = this.#judgeLines(lines, circumstances.namespace, { ...circumstances, signedAt });
    if (!result) return ['untrusted', null, 'the identity is not among the trusted signers', 'identity-not-listed'];
    const [status, signer, reason] = result;
    if (status !== 'good' || proven.time !== null) return result;
    if (signedAt > certificate.notAfter)
      return ['expired', signer, `it is dated after its certificate expired, on ${formatTime(certificate.notAfter)}`];
    return [this.#allowUnlogged ? 'good' : 'unlogged', signer, withRemark(reason, UNLOGGED), 'unlogged'];
  }

  /** Judges a CMS signature again if it matches its data, no X.509 anchor has made it good, and its identity is listed. */
  judgeGitsign(plain: FullVerdict, circumstances: Circumstances): FullVerdict {
    const { details } = plain;
    if (details?.format !== 'x509' || !OPEN_TO_IDENTITY.includes(plain.status) || circumstances.keysOnly) return plain;
    const { certificate, signerInfo } = details;
    const [identity, { publicKey: key }, { attributes }] = [identityIn(certificate), certificate, signerInfo];
    if (!identity || !key || !attributes || this.#store.ssh.linesOfIdentity(identity).length === 0) return plain;
    const entry = orError(() => enclosedEntry(signerInfo, certificate));
    const remark = entry instanceof KeysignError ? `its log entry cannot be read: ${entry.message}` : null;
    const entries = !entry || entry instanceof KeysignError ? [] : [entry];
    const signature = {
      key,
      certificate,
      value: signerInfo.signature,
      digests: [digestOf('sha256', attributes.signed)],
      entries,
      timestamps: entries.map((tlogEntry) => ({ $case: 'transparency-log', tlogEntry }) as const),
      provenTime: (details.isTimeAttested && details.time) || undefined,
    };
    const [status, signer, reason, cause] = this.#judgeKeyless(signature, identity, circumstances, attributes.time);
    return {
      ...plain,
      ...keylessFields(certificate, identity, signer, null),
      status,
      reason: withRemark(reason, remark),
      cause,
      details: { ...details, chain: [certificate], fault: undefined },
    };
  }

  #judgePlainKey(signature: MatchedSignature, circumstances: Circumstances): LineResult {
    const identity = plainIdentity(signature.key);
    const proven = checkProofs(this.#root, signature);
    if ('reason' in proven) return refusal(proven);
    const revokedBy = this.#store.revocations.ofSsh(identity);
    if (revokedBy) return ['revoked', null, `the key is revoked by ${revokedBy}`];
    const lines = this.#store.ssh.linesFor(identity).filter(isForBundles);
    const signedAt = proven.time ?? circumstances.signedAt;
    return this.#judgeLines(lines, BUNDLE_NAMESPACE, { ...circumstances, signedAt }) ?? ['untrusted', null, null];
  }

  #startCheck(bundle: ParsedBundle, key: PublicKey, circumstances: Circumstances): Check {
    const { certificate, content, entries, timestamps } = bundle;
    const identity = certificate && identityIn(certificate);
    if (certificate && !identity) throw unsupported("the bundle's certificate names no identity with its issuer");
    const check = content.startCheck(key);
    const judge = (): LineResult => {
      const outcome = check.finish();
      if (outcome === 'mismatch') return ['bad', null, DOES_NOT_MATCH, 'mismatch'];
      if (outcome === 'not-a-subject') return ['bad', null, 'the attestation is about other files', 'mismatch'];
      const signature = { key, value: content.signature, digests: content.digestsFor(key), entries, timestamps };
      return certificate && identity
        ? this.#judgeKeyless({ ...signature, certificate }, identity, circumstances, null)
        : this.#judgePlainKey({ ...signature, certificate: null }, circumstances);
    };
    return {
      update: check.update,
      finish() {
        const [status, signer, reason, cause] = judge();
        const { predicateType } = content;
        const fields =
          certificate && identity
            ? keylessFields(certificate, identity, signer, predicateType)
            : { signer, fingerprint: sshFingerprint(key), sigstore: { ...NO_IDENTITY, predicateType } };
        const details = { format: 'sigstore', key, certificate } as const;
        return { ...bareVerdict(status, 'sigstore', reason), ...fields, cause, details };
      },
    };
  }

  /** The keys that may have signed. cosign names a plain key by its digest, and other signers as they like. */
  #candidates({ certificate, keyHint }: ParsedBundle): { keys: PublicKey[]; areNamed: boolean } {
    if (certificate?.publicKey) return { keys: [certificate.publicKey], areNamed: true };
    if (certificate) throw unsupported("the bundle's key is of a kind that keysign cannot use");
    const lines = this.#store.ssh.all().filter(isForBundles);
    const distinct = new Map(lines.map(({ blob, identity }) => [blob.toString('latin1'), identity]));
    const keys = [...distinct.values()].flatMap((identity) => identity?.key ?? []);
    const hintFor = (key: PublicKey): string | null =>
      tryParse(() => digestOf('sha256', encodeSpki(key)).toString('base64'));
    const named = keys.filter((key) => hintFor(key) === keyHint);
    if (named.length > 0) return { keys: named, areNamed: true };
    if (keys.length <= MAX_CANDIDATES) return { keys, areNamed: false };
    throw new KeysignError('limit', `the bundle may be by any of more than ${MAX_CANDIDATES} keys, which is the limit`);
  }

  #startBundle(bundle: ParsedBundle, circumstances: Circumstances): Check {
    const { keys, areNamed } = this.#candidates(bundle);
    const checks = keys.map((key) => orRefusal(orError(() => this.#startCheck(bundle, key, circumstances))));
    const unknown = bareVerdict(
      'unknown-key',
      'sigstore',
      'no key that is trusted for bundles has made this signature',
    );
    return {
      update(chunk) {
        for (const check of checks) check.update(chunk);
      },
      finish() {
        const verdicts = checks.map((check) => check.finish());
        const tried = verdicts.filter(({ details }) => details);
        const untried = verdicts.find(({ details }) => !details);
        return tried.find(({ reason }) => areNamed || reason !== DOES_NOT_MATCH) ?? untried ?? unknown;
      },
    };
  }

  /** Gives one check for each bundle in the file. */
  prepareBundles(data: Buffer): Prepared {
    const texts = orError(() => splitBundles(data));
    const parse = (json: unknown): ParsedBundle | KeysignError => orError(() => parseBundle(this.#root.library, json));
    const bundles = texts instanceof KeysignError ? [texts] : texts.map(parse);
    return (circumstances) =>
      bundles.map((bundle) =>
        orRefusal(bundle instanceof KeysignError ? bundle : orError(() => this.#startBundle(bundle, circumstances))),
      );
  }
}
