// Entries of Rekor, Sigstore's transparency log: whose signature one records, and how gitsign encloses one.
import type { TransparencyLogEntry } from '@sigstore/bundle';
import { digestOf } from '../../crypto/digest.js';
import type { X509Certificate } from '../../crypto/x509/certificate.js';
import { encodeArmor, parseArmor } from '../../encoding/armor.js';
import { EMPTY } from '../../encoding/bytes.js';
import { derContent, TAG } from '../../encoding/der.js';
import { ProtobufMessage } from '../../encoding/protobuf.js';
import { malformed, unsupported } from '../../errors.js';
import { attributeValues, type SignerInfo } from '../x509/cms.js';
import { readOrRefuse } from './library.js';

/** 1.3.6.1.4.1.57264.3.1, an unsigned attribute. */
const ENTRY_ATTRIBUTE = '2b0601040183bf300301';

function fromPem(base64: string): Buffer {
  return parseArmor(Buffer.from(base64, 'base64').toString()).blocks[0]?.data ?? EMPTY;
}

function fromVerifier({ x509Certificate, publicKey }: Record<string, { rawBytes: string } | undefined>): Buffer {
  return Buffer.from((x509Certificate ?? publicKey)?.rawBytes ?? '', 'base64');
}

/** The certificate or the public key that an entry names as the signer's, as DER. */
export function loggedSigner({ kindVersion: { kind, version }, canonicalizedBody }: TransparencyLogEntry): Buffer {
  return readOrRefuse('the log entry', () => {
    const { spec } = JSON.parse(canonicalizedBody.toString());
    switch (`${kind} ${version}`) {
      case 'hashedrekord 0.0.1':
        return fromPem(spec.signature.publicKey.content);
      case 'dsse 0.0.1':
        return fromPem(spec.signatures[0].verifier);
      case 'intoto 0.0.2':
        return fromPem(spec.content.envelope.signatures[0].publicKey);
      case 'hashedrekord 0.0.2':
        return fromVerifier(spec.hashedRekordV002.signature.verifier);
      case 'dsse 0.0.2':
        return fromVerifier(spec.dsseV002.signatures[0].verifier);
      default:
        throw unsupported('the log entry is of a kind that keysign does not know');
    }
  });
}

/** gitsign leaves the body out, as the signature has all of it. The log's signature is over these very bytes. */
function rebuiltBody(signedAttributes: Buffer, signature: Buffer, { der }: X509Certificate): Buffer {
  const pem = Buffer.from(encodeArmor('CERTIFICATE', der));
  const spec = {
    data: { hash: { algorithm: 'sha256', value: digestOf('sha256', signedAttributes).toString('hex') } },
    signature: { content: signature.toString('base64'), publicKey: { content: pem.toString('base64') } },
  };
  return Buffer.from(JSON.stringify({ apiVersion: '0.0.1', kind: 'hashedrekord', spec }));
}

/**
 * The entry that gitsign encloses in its offline mode, or null if there is none. The field numbers are those of
 * protos/sigstore_rekor.proto in sigstore/protobuf-specs. Throws for the layouts that gitsign tried in 2023.
 */
export function enclosedEntry(signer: SignerInfo, certificate: X509Certificate): TransparencyLogEntry | null {
  const [value, second] = attributeValues(signer.unsigned, ENTRY_ATTRIBUTE);
  if (!value || !signer.attributes) return null;
  const entry = new ProtobufMessage(derContent(value, TAG.octetString));
  const [log, promise, proof] = [entry.message(2), entry.message(5), entry.message(6)];
  if (second || !log || !promise) throw malformed("it is not one entry with the log's signature");
  const envelope = proof?.message(5)?.bytes(1).toString();
  return {
    logIndex: entry.number(1),
    logId: { keyId: log.bytes(1) },
    kindVersion: { kind: 'hashedrekord', version: '0.0.1' },
    integratedTime: entry.number(4),
    inclusionPromise: { signedEntryTimestamp: promise.bytes(1) },
    inclusionProof:
      proof && envelope
        ? {
            logIndex: proof.number(1),
            rootHash: proof.bytes(2),
            treeSize: proof.number(3),
            hashes: proof.all(4),
            checkpoint: { envelope },
          }
        : undefined,
    canonicalizedBody: rebuiltBody(signer.attributes.signed, signer.signature, certificate),
  };
}
