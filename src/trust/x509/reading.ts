// An X.509 signature, as far as it can be read: its signers, and the certificates that they may mean.
import type { X509Certificate } from '../../crypto/x509/certificate.js';
import type { DerValue } from '../../encoding/der.js';
import { isUnreadable, KeysignError } from '../../errors.js';
import { parseSignedData, parseSignerInfo, type SignerInfo } from '../../formats/x509/cms.js';
import type { Listing } from './listing.js';

/** The certificates that come inside a signature. */
export interface Enclosed {
  readonly certificates: X509Certificate[];
  /** Why an enclosed certificate could not be read. It is reported only if the signer or its path cannot be found. */
  readonly fault: KeysignError | null;
}

export interface SignerCandidates {
  readonly signer: SignerInfo;
  /** A signer who is named by key id may have several certificates, such as a lapsed one and its renewal. */
  readonly candidates: readonly X509Certificate[];
}

/** A parsed signature. Its certificate objects belong to `listing`, so it cannot be reused with another. */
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

export function readSignature(listing: Listing, data: Buffer): Reading {
  const { certificates, signers } = parseSignedData(data);
  const enclosed = readEnclosed(listing, certificates);
  return { listing, enclosed, signers: signers.map((value) => readSigner(listing, value, enclosed)) };
}
