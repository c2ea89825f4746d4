// An X.509 signature, as far as it can be read: its signers, and the certificates that they may mean.
import type { X509Certificate } from '../../crypto/x509/certificate.js';
import type { DerValue } from '../../encoding/der.js';
import { isUnreadable, KeysignError } from '../../errors.js';
import { parseSignedData, parseSignerInfo, type SignedData, type SignerInfo } from '../../formats/x509/cms.js';
import { Pattern } from '../../formats/x509/pattern.js';
import type { Listing } from './listing.js';

export interface Enclosed {
  readonly certificates: X509Certificate[];
  /** Why one of the others cannot be read. It matters only if it is missed. */
  readonly fault: KeysignError | null;
}

export interface SignerCandidates {
  readonly signer: SignerInfo;
  /** A signer who is named by key id may have several certificates, such as a lapsed one and its renewal. */
  readonly candidates: readonly X509Certificate[];
}

/** Its certificates are those of one listing, so it is of no use under another. */
export interface Reading {
  readonly listing: Listing;
  readonly enclosed: Enclosed;
  readonly signers: readonly (SignerCandidates | KeysignError)[];
}

function readEnclosed(listing: Listing, all: readonly Buffer[]): Enclosed {
  const certificates: X509Certificate[] = [];
  let fault: KeysignError | null = null;
  for (const data of all) {
    try {
      certificates.push(listing.parse(data));
    } catch (error) {
      if (!isUnreadable(error)) throw error;
      fault ??= new KeysignError(error.code, `a certificate in the signature cannot be read: ${error.message}`);
    }
  }
  return { certificates, fault };
}

function readSigner(listing: Listing, value: DerValue, enclosed: Enclosed): SignerCandidates | KeysignError {
  try {
    const signer = parseSignerInfo(value);
    const fitting = enclosed.certificates.concat(listing.known).filter(signer.names);
    return { signer, candidates: fitting.length > 1 ? [...new Set(fitting)] : fitting };
  } catch (error) {
    if (!isUnreadable(error)) throw error;
    return error;
  }
}

function readParts(listing: Listing, { certificates, signers }: SignedData): Reading {
  const enclosed = readEnclosed(listing, certificates);
  return { listing, enclosed, signers: signers.map((value) => readSigner(listing, value, enclosed)) };
}

export function readSignature(listing: Listing, data: Buffer): Reading {
  return readParts(listing, parseSignedData(data));
}

/** A signature with one signer, who can be read. */
export interface SoleReading extends Reading {
  readonly sole: SignerCandidates;
}

const MAX_PATTERNS = 16;

/** Reads a history's signatures, most of which are like one of the last few. Their data must not change. */
export class HistoryReader {
  readonly #listing: Listing;
  readonly #recent: { readonly pattern: Pattern; readonly reading: SoleReading }[] = [];

  constructor(listing: Listing) {
    this.#listing = listing;
  }

  /** It may also throw for a signature that cannot be read. */
  read(data: Buffer): SoleReading | null {
    const listing = this.#listing;
    for (const { pattern, reading } of this.#recent) {
      const signer = pattern.signerIn(data);
      if (!signer) continue;
      const sole = { signer, candidates: reading.sole.candidates };
      return { listing, enclosed: reading.enclosed, signers: [sole], sole };
    }
    const parts = parseSignedData(data);
    const { enclosed, signers } = readParts(listing, parts);
    const [[value], [sole]] = [parts.signers, signers];
    if (!value || !sole || sole instanceof KeysignError || signers.length > 1) return null;
    const reading = { listing, enclosed, signers: [sole], sole };
    const pattern = Pattern.of(value, sole.signer);
    if (pattern && this.#recent.unshift({ pattern, reading }) > MAX_PATTERNS) this.#recent.pop();
    return reading;
  }
}
