// Whether an X.509 signature's certificate is trusted and was valid. Only X.509 signatures load this code.

import { parseCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';
import type { DerValue } from '../../encoding/der.js';
import { foldCase } from '../../encoding/text.js';
import { isUnreadable, KeysignError, tryParse } from '../../errors.js';
import { startCmsCheck } from '../../formats/x509/check.js';
import { parseSignedData, parseSignerInfo, type SignerInfo } from '../../formats/x509/cms.js';
import type { Trust, TrustSource } from '../trust.js';
import {
  bareJudgement,
  type Check,
  type Circumstances,
  DOES_NOT_MATCH,
  type Judgement,
  levelShortfall,
  type Status,
  settled,
  unreadable,
  wrongIdentity,
} from '../verdict.js';
import { ChainValidator, type ChainVerdict, keyHandle } from './chain.js';
import { parseCrl } from './crl.js';

const MAX_CERTIFICATES_KEPT = 20_000;

/** What gpgsm has: certificates, and the fingerprints of the roots that it trusts. */
export interface GpgsmStore {
  readonly certificates: readonly Buffer[];
  readonly trusted: ReadonlySet<string>;
}

/** A trust file that cannot be read is an error in the settings, never a verdict on a signature. */
function readEach<T>(sources: readonly TrustSource[], parse: (data: Buffer, label: string) => T): T[] {
  return sources.map(({ data, label }) => {
    try {
      return parse(data, label);
    } catch (error) {
      throw isUnreadable(error) ? new KeysignError('settings', `${label}: ${error.message}`) : error;
    }
  });
}

export class X509Judge {
  /** The certificates in the trust files. */
  readonly listed: readonly X509Certificate[];
  readonly validator: ChainValidator;
  readonly #known: readonly X509Certificate[];
  readonly #parsed = new Map<string, X509Certificate>();

  constructor(trust: Trust, gpgsm: GpgsmStore | null) {
    this.listed = readEach(trust.x509Certificates, (data) => this.#parse(data));
    this.#known = [
      ...this.listed,
      ...(gpgsm?.certificates ?? []).flatMap((data) => tryParse(() => this.#parse(data)) ?? []),
    ];
    const listed = new Set(this.listed);
    const anchors = {
      known: this.#known,
      has: (certificate: X509Certificate) =>
        listed.has(certificate) || (gpgsm?.trusted.has(certificate.fingerprint) ?? false),
    };
    const { crls, x509Certificates } = trust.revocations;
    const revokedKeys = new Map(
      readEach(x509Certificates, (data, label) => [keyHandle(parseCertificate(data)), label] as const),
    );
    this.validator = new ChainValidator(trust, anchors, readEach(crls, parseCrl), revokedKeys);
  }

  /** The same bytes give the same object, by which checked signatures are remembered. */
  #parse(data: Buffer): X509Certificate {
    const id = data.toString('latin1');
    const certificate = this.#parsed.get(id) ?? parseCertificate(Buffer.from(data));
    if (this.#parsed.size < MAX_CERTIFICATES_KEPT) this.#parsed.set(id, certificate);
    return certificate;
  }

  #judgeCertificate(
    signer: SignerInfo,
    certificate: X509Certificate,
    embedded: readonly X509Certificate[],
    circumstances: Circumstances,
  ): ChainVerdict | (Omit<ChainVerdict, 'status'> & { status: Status }) {
    const { now, signedAt = now, validAt, email } = circumstances;
    const claimed = signer.attributes?.time ?? signedAt;
    const verdict = this.validator.validate(certificate, embedded, [claimed, validAt ?? claimed], now);
    if (verdict.status !== 'good') return verdict;
    const shortfall = levelShortfall('fully', circumstances);
    if (shortfall) return { ...verdict, status: 'untrusted', reason: shortfall };
    const isCommitter = email === undefined || certificate.emails.some((own) => foldCase(own) === foldCase(email));
    return isCommitter
      ? verdict
      : {
          ...verdict,
          status: 'wrong-identity',
          reason: wrongIdentity(certificate.emails[0] ?? certificate.subject.text, email),
        };
  }

  #startCheck(value: DerValue, embedded: readonly X509Certificate[], circumstances: Circumstances): Check {
    const signer = parseSignerInfo(value);
    const certificate = embedded.find(signer.names) ?? this.#known.find(signer.names);
    if (!certificate)
      return settled(
        bareJudgement('unknown-key', 'x509', "the signer's certificate is neither in the signature nor at hand"),
      );
    if (!certificate.publicKey)
      throw new KeysignError('unsupported', "the signer's certificate has a key that keysign cannot verify with");
    const check = startCmsCheck(signer, certificate.publicKey);
    const finish = (): Judgement => {
      const { status, reason, chain, fault } = check.matches()
        ? this.#judgeCertificate(signer, certificate, embedded, circumstances)
        : { status: 'bad' as const, reason: DOES_NOT_MATCH, chain: [certificate], fault: undefined };
      // Anybody can write any address into a certificate that nothing vouches for.
      const name =
        status === 'bad' || status === 'untrusted' ? null : (certificate.emails[0] ?? certificate.subject.text);
      const evidence = {
        format: 'x509',
        certificate,
        chain,
        hash: signer.hash,
        time: signer.attributes?.time ?? null,
        fault,
      } as const;
      return {
        status,
        format: 'x509',
        signer: name,
        fingerprint: certificate.fingerprint,
        primaryFingerprint: null,
        reason,
        evidence,
      };
    };
    return { update: check.update, finish };
  }

  /** One check for each signer. */
  startChecks(data: Buffer, circumstances: Circumstances): Check[] {
    const orVerdict = (start: () => Check[]): Check[] => {
      try {
        return start();
      } catch (error) {
        return [settled(unreadable(error, 'x509'))];
      }
    };
    return orVerdict(() => {
      const { certificates, signers } = parseSignedData(data);
      const embedded = certificates.map((certificate) => this.#parse(certificate));
      return signers.flatMap((signer) => orVerdict(() => [this.#startCheck(signer, embedded, circumstances)]));
    });
  }
}
