// OpenSSH key revocation lists: OpenSSH's PROTOCOL.krl.
import { digestOf } from '../../crypto/digest.js';
import { parseIdentity, type SshCertificate } from '../../crypto/ssh/identity.js';
import { encodePlainKey } from '../../crypto/ssh/key.js';
import { SshReader } from '../../encoding/ssh-wire.js';
import { malformed, tryParse, unsupported } from '../../errors.js';

export const KRL_MAGIC: Buffer = Buffer.from('SSHKRL\n\0');

const SECTION = { certificates: 1, keys: 2, sha1: 3, signature: 4, sha256: 5, extension: 255 };
const CERTIFICATES = { serials: 0x20, range: 0x21, bitmap: 0x22, keyIds: 0x23, extension: 0x39 };

type CertificateTest = (certificate: SshCertificate) => boolean;

export interface Krl {
  /** In hex: the SHA-1 or SHA-256 of each revoked key's blob. */
  readonly keyHashes: string[];
  readonly certificateTests: CertificateTest[];
}

/** The hash by which a listed key is found. A listed certificate stands for its key. */
export function revokedKeyHash(blob: Buffer): string {
  const plain = tryParse(() => encodePlainKey(parseIdentity(blob).key)) ?? blob;
  return digestOf('sha256', plain).toString('hex');
}

function skipExtension(reader: SshReader): void {
  const name = reader.text();
  if (reader.uint8())
    throw unsupported(`the KRL needs the extension "${name.slice(0, 64)}", which keysign does not know`);
  reader.string();
}

function readCertificateTest(type: number, reader: SshReader): CertificateTest {
  if (type === CERTIFICATES.serials) {
    const serials = new Set(reader.all((list) => list.uint64()));
    return ({ serial }) => serials.has(serial);
  }
  if (type === CERTIFICATES.range) {
    const [first, last] = [reader.uint64(), reader.uint64()];
    if (first > last) throw malformed('the KRL has a range of serial numbers that runs backwards');
    return ({ serial }) => serial >= first && serial <= last;
  }
  if (type === CERTIFICATES.bitmap) {
    const [offset, bitmap] = [reader.uint64(), reader.mpint()];
    return ({ serial }) => {
      const bit = Number(serial - offset);
      return bit >= 0 && Boolean((bitmap[bitmap.length - 1 - Math.floor(bit / 8)] ?? 0) & (1 << (bit % 8)));
    };
  }
  if (type === CERTIFICATES.keyIds) {
    const ids = new Set(reader.all((list) => list.string().toString('latin1')));
    return ({ keyId }) => ids.has(keyId.toString('latin1'));
  }
  if (type !== CERTIFICATES.extension)
    throw unsupported(`the KRL revokes certificates in a way (${type}) that keysign does not know`);
  skipExtension(reader);
  return () => false;
}

function readCertificateSection(reader: SshReader): CertificateTest {
  const authorityBlob = reader.string();
  const authority = authorityBlob.length > 0 ? revokedKeyHash(authorityBlob) : null;
  reader.string();
  const tests = reader.all((sections) => {
    const [type, section] = [sections.uint8(), sections.nested()];
    const test = readCertificateTest(type, section);
    section.end();
    return test;
  });
  return (certificate) =>
    tests.some((test) => test(certificate)) &&
    (authority === null || authority === revokedKeyHash(encodePlainKey(certificate.authority)));
}

function readHash(reader: SshReader, length: number): string {
  const hash = reader.string();
  if (hash.length !== length) throw malformed('the KRL has a fingerprint of the wrong length');
  return hash.toString('hex');
}

export function parseKrl(data: Buffer): Krl {
  const reader = new SshReader(data, 'the KRL');
  if (!reader.take(KRL_MAGIC.length).equals(KRL_MAGIC)) throw malformed('this is not a KRL');
  const version = reader.uint32();
  if (version !== 1) throw unsupported(`keysign does not read KRLs of format ${version}`);
  // Its own version, date and flags; a reserved string; a comment.
  reader.take(24);
  reader.string();
  reader.string();

  const keyHashes: string[][] = [];
  const certificateTests: CertificateTest[] = [];
  while (reader.remaining > 0) {
    const [type, section] = [reader.uint8(), reader.nested()];
    if (type === SECTION.certificates) certificateTests.push(readCertificateSection(section));
    else if (type === SECTION.keys) keyHashes.push(section.all((keys) => revokedKeyHash(keys.string())));
    else if (type === SECTION.sha1) keyHashes.push(section.all((hashes) => readHash(hashes, 20)));
    else if (type === SECTION.sha256) keyHashes.push(section.all((hashes) => readHash(hashes, 32)));
    else if (type === SECTION.extension) skipExtension(section);
    // OpenSSH no longer checks a KRL's signature either: the file is trusted for where it is.
    else if (type === SECTION.signature) reader.string();
    else throw unsupported(`the KRL has a section (${type}) that keysign does not know`);
  }
  return { keyHashes: keyHashes.flat(), certificateTests };
}
