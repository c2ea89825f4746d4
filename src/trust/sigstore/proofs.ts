// Whether a trusted root vouches for a signature's certificate, log entries and timestamps. @sigstore/verify does the
// checking. This picks the parts of the root that may serve, and adds the checks that the package leaves out.
import type { TransparencyLogEntry } from '@sigstore/bundle';
import type { SignedEntity, TrustMaterial } from '@sigstore/verify';
import { encodeSpki, type PublicKey, toKeyObject } from '../../crypto/public-key.js';
import { namesIssuer, PURPOSE, type X509Certificate } from '../../crypto/x509/certificate.js';
import { formatTime } from '../../encoding/time.js';
import { loggedSigner } from '../../formats/sigstore/log-entry.js';
import type { Status } from '../verdict.js';
import type { SigstoreRoot } from './root.js';

type Timestamp = SignedEntity['timestamps'][number];

/** A signature that has been found to match its data under `key`, with what came beside it. */
export interface MatchedSignature {
  readonly key: PublicKey;
  /** Null for a plain key. */
  readonly certificate: X509Certificate | null;
  readonly value: Buffer;
  /** Each digest by which a log's entry may refer to what was signed. */
  readonly digests: readonly Buffer[];
  readonly entries: readonly TransparencyLogEntry[];
  readonly timestamps: readonly Timestamp[];
  /** A time that the caller has had proved in another way. */
  readonly provenTime?: number | undefined;
}

export interface Proven {
  /** The earliest time by which the signature is proved to have existed. Null if nothing proves one. */
  readonly time: number | null;
  /** The certificate's issuers, from the lowest up. */
  readonly issuers: readonly X509Certificate[];
}

export interface Unproven {
  readonly status: Extract<Status, 'untrusted' | 'expired'>;
  readonly reason: string;
  /** A newer root might vouch for it. */
  readonly isBeyondRoot?: boolean;
}

function beyond(root: SigstoreRoot, what: string): Unproven {
  const reason = `${what} is not in ${root.name}: that root is too old for this signature, or is another instance's`;
  return { status: 'untrusted', reason, isBeyondRoot: true };
}

function timeOf(timestamp: Timestamp): number[] {
  if (timestamp.$case === 'timestamp-authority') return [Math.floor(timestamp.timestamp.signingTime.getTime() / 1000)];
  // Only the log's promise covers an entry's time. Beside a bare inclusion proof, anybody could have written it.
  return timestamp.tlogEntry.inclusionPromise ? [Number(timestamp.tlogEntry.integratedTime)] : [];
}

/**
 * The package judges a chain only at the times that it is given as timestamps. It takes this one as it stands, and
 * would check it only if it were among the log entries too.
 */
function givenTime(time: number): Timestamp {
  const tlogEntry = { integratedTime: String(time), inclusionPromise: {}, logId: {} } as TransparencyLogEntry;
  return { $case: 'transparency-log', tlogEntry };
}

function withUsableProof(entry: TransparencyLogEntry): TransparencyLogEntry {
  const { inclusionProof: proof } = entry;
  // Early bundles of version 0.1 have a proof with no checkpoint, which shows nothing. The log's promise must then hold.
  if (!proof?.checkpoint) return { ...entry, inclusionProof: undefined };
  // The package uses the name on each signature of a checkpoint as a regular expression, which could run for ever.
  const lines = proof.checkpoint.envelope.split('\n');
  const kept = lines.filter((line) => !line.includes('—') || /^— [\w.:/-]+ [\w+/=]+$/.test(line));
  return { ...entry, inclusionProof: { ...proof, checkpoint: { envelope: kept.join('\n') } } };
}

/** The logs that the entries name, or why one cannot serve. Only these may have signed a checkpoint. */
function logsFor(
  root: SigstoreRoot,
  { entries }: MatchedSignature,
  time: number | null,
): TrustMaterial['tlogs'] | Unproven {
  const logs: TrustMaterial['tlogs'] = [];
  for (const { logId } of entries) {
    const named = root.material.tlogs.filter(
      ({ logID }, index) => logID.equals(logId.keyId) || root.logIds[index]?.equals(logId.keyId),
    );
    const inUse = named.filter(({ validFor }) => time === null || isWithin(validFor, time));
    if (inUse.length === 0) return beyond(root, `the log that has the signature${named[0] ? ', at that time,' : ''}`);
    logs.push(...inUse);
  }
  return logs;
}

function isWithin({ start, end }: { start: Date; end: Date }, time: number): boolean {
  return start.getTime() < (time + 1) * 1000 && time * 1000 <= end.getTime();
}

function certificateFault(certificate: X509Certificate, times: readonly number[]): Unproven | null {
  const { isAuthority, purposes, notBefore, notAfter } = certificate;
  if (isAuthority || !purposes?.includes(PURPOSE.code))
    return { status: 'untrusted', reason: 'the certificate is not one for signing code' };
  const outside = times.find((time) => time < notBefore || time > notAfter);
  if (outside === undefined) return null;
  const period = `from ${formatTime(notBefore)} to ${formatTime(notAfter)}`;
  return {
    status: 'expired',
    reason: `the signature's log entry or timestamp is not from the time of its certificate, ${period}`,
  };
}

function toEntity({ library }: SigstoreRoot, signature: MatchedSignature, timestamps: Timestamp[]): SignedEntity {
  const { certificate, value, digests, entries } = signature;
  return {
    key: certificate
      ? { $case: 'certificate', certificate: library.core.X509Certificate.parse(Buffer.from(certificate.der)) }
      : { $case: 'public-key', hint: '' },
    signature: {
      signature: value,
      compareSignature: (other) => other.equals(value),
      compareDigest: (other) => digests.some((digest) => digest.equals(other)),
      // The caller has checked it, as the file streamed past.
      verifySignature: () => true,
    },
    tlogEntries: entries.map(withUsableProof),
    timestamps,
  };
}

function explain(root: SigstoreRoot, error: unknown): Unproven {
  const { code, message } = error as { code?: unknown; message?: unknown };
  const untrusted = (reason: string): Unproven => ({ status: 'untrusted', reason });
  if (message === 'SCT verification failed') return beyond(root, "the key of the certificate's transparency stamp");
  if (String(message).includes('SCTs, got 0')) return untrusted('the certificate has no transparency stamp');
  if (code === 'CERTIFICATE_ERROR')
    return untrusted(`the certificate is not one that ${root.name} vouches for at that time`);
  if (code === 'TIMESTAMP_ERROR')
    return untrusted(
      `a timestamp is not for this signature, or its authority is not in ${root.name}, which may be too old`,
    );
  if (String(code).startsWith('TLOG_'))
    return untrusted(`the log entry does not hold: ${String(message).slice(0, 100)}`);
  return untrusted('the certificate, a log entry or a timestamp is damaged');
}

function prove(root: SigstoreRoot, signature: MatchedSignature): Proven | Unproven {
  const { key, certificate, entries, provenTime } = signature;
  const timestamps = [...signature.timestamps, ...(provenTime === undefined ? [] : [givenTime(provenTime)])];
  const times = timestamps.flatMap(timeOf);
  const time = times.length > 0 ? Math.min(...times) : null;

  const mayHaveIssued = root.chains.map((chain) => chain.some((one) => certificate && namesIssuer(certificate, one)));
  if (certificate && !mayHaveIssued.includes(true)) return beyond(root, "the certificate's authority");
  const fault = certificate && certificateFault(certificate, times);
  if (fault) return fault;
  const tlogs = logsFor(root, signature, time);
  if ('reason' in tlogs) return tlogs;

  const material: TrustMaterial = {
    ...root.material,
    certificateAuthorities: root.material.certificateAuthorities.filter((_, index) => mayHaveIssued[index]),
    tlogs,
    publicKey: () => ({ publicKey: toKeyObject(key), validFor: () => true }),
  };
  // An instance with no log of certificates, such as GitHub's own, can give none of them a stamp.
  const thresholds = { tlogThreshold: 0, timestampThreshold: 0, ctlogThreshold: Math.min(1, material.ctlogs.length) };
  if (certificate && time === null) timestamps.push(givenTime(certificate.notBefore));
  new root.library.verify.Verifier(material, thresholds).verify(toEntity(root, signature, timestamps));

  const signer = certificate?.der ?? encodeSpki(key);
  if (!entries.every((entry) => loggedSigner(entry).equals(signer)))
    return { status: 'untrusted', reason: 'the log entry does not hold: it names another signer' };
  return { time, issuers: root.chains.filter((_, index) => mayHaveIssued[index]).flat() };
}

/** All that the signature brings must hold, whether or not it is needed. */
export function checkProofs(root: SigstoreRoot, signature: MatchedSignature): Proven | Unproven {
  try {
    return prove(root, signature);
  } catch (error) {
    // The package parses as it checks, and damaged data makes it throw errors of any kind.
    return explain(root, error);
  }
}
