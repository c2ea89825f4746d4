// The revoked keys. Anything unreadable in these files is an error, because skipping a line could leave a revoked key
// trusted.
import { digestOf } from '../../crypto/digest.js';
import type { KeyPacket } from '../../crypto/openpgp/key.js';
import { readKeyBlock } from '../../crypto/openpgp/key-block.js';
import { parseKeyId } from '../../crypto/openpgp/names.js';
import { parseSignaturePacket, SIGNATURE_TYPE } from '../../crypto/openpgp/signature.js';
import { isComposite, type PublicKey } from '../../crypto/public-key.js';
import type { SshCertificate, SshIdentity } from '../../crypto/ssh/identity.js';
import { encodePlainKey, fitsSsh, obsoleteBlob } from '../../crypto/ssh/key.js';
import type { KeylessIdentity } from '../../crypto/x509/fulcio.js';
import { startsWith } from '../../encoding/bytes.js';
import type { Packet } from '../../encoding/packets.js';
import { contentLines, type Line } from '../../encoding/text.js';
import { about, KeysignError, malformed } from '../../errors.js';
import { LINE_LIMIT, overLimit } from '../../limits.js';
import { coversIdentity, IDENTITY_PREFIX, parseKeylessIdentity } from './identities.js';
import { KRL_MAGIC, parseKrl } from './krl.js';
import { fingerprintsWithColons, parseRevocationLine, type RevokedNames } from './revocation-lines.js';
import { splitTrustFile, type TrustSource } from './trust-file.js';

/** From the name of a key to the file that revokes it. */
interface RevokedKeys {
  /** By the key's hash, in lower-case hex. */
  readonly ssh: Map<string, string>;
  /** By an OpenPGP or X.509 fingerprint, or an OpenPGP key id, in upper-case hex. */
  readonly hex: Map<string, string>;
  /** By the id of a key that a revoked OpenPGP certificate claims. That claim is not checked. */
  readonly claimed: Map<string, string>;
}

/** Each lookup returns the name of the file that revokes the key, or null. */
export class Revocations {
  /** As DER, unparsed until an X.509 signature needs them. */
  readonly crls: TrustSource[] = [];
  readonly x509Certificates: TrustSource[] = [];
  readonly identities: { readonly identity: KeylessIdentity; readonly label: string }[] = [];
  readonly #own: RevokedKeys = { ssh: new Map(), hex: new Map(), claimed: new Map() };
  /** Its own keys and the included ones, latest first: if several files revoke a key, a lookup names the last. */
  readonly #layers = [this.#own];
  readonly #certificates: { label: string; test(certificate: SshCertificate): boolean }[] = [];

  constructor(files: readonly TrustSource[] = []) {
    for (const { data, label } of files) {
      try {
        if (startsWith(data, KRL_MAGIC)) this.#addKrl(data, label);
        else this.#addList(data, label);
      } catch (error) {
        throw about(label, error);
      }
    }
  }

  /** Takes in what the other revokes. Its keys are shared rather than copied, as there may be thousands. */
  include(other: Revocations): void {
    this.#layers.unshift(...other.#layers);
    for (const test of other.#certificates) this.#certificates.push(test);
    for (const identity of other.identities) this.identities.push(identity);
    for (const crl of other.crls) this.crls.push(crl);
    for (const certificate of other.x509Certificates) this.x509Certificates.push(certificate);
  }

  #addKrl(data: Buffer, label: string): void {
    const { keyHashes, certificateTests } = parseKrl(data);
    for (const hash of keyHashes) this.#own.ssh.set(hash, label);
    for (const test of certificateTests) this.#certificates.push({ label, test });
  }

  #addList(data: Buffer, label: string): void {
    const { openpgp, certificates, crls, text, hasArmor } = splitTrustFile(data);
    for (const crl of crls) this.crls.push({ data: crl, label });
    for (const certificate of certificates) this.x509Certificates.push({ data: certificate.data, label });
    for (const packets of openpgp) this.#addPackets(packets, label);
    // Here a lone carriage return ends a line too, as a comment must not swallow the entry behind it.
    for (const line of contentLines(text.replaceAll('\r', '\n'))) this.#addLine(line, label, hasArmor);
  }

  #addLine({ text, number }: Line, label: string, hasArmor: boolean): void {
    if (text.length > LINE_LIMIT.bytes) throw overLimit(`line ${number}`, LINE_LIMIT);
    let names: RevokedNames | null;
    try {
      // Wherever the prefix stands, as after an address, the line must be read or be an error.
      if (text.split('#', 1)[0]?.toLowerCase().includes(IDENTITY_PREFIX)) {
        this.identities.push({ identity: parseKeylessIdentity(text), label });
        return;
      }
      names = parseRevocationLine(text);
    } catch (error) {
      throw about(`line ${number}`, error, 'give each key a line of its own, and start a comment with #');
    }
    // OpenSSL prints other values in this form too. Taking one of those for a fingerprint revokes nothing.
    if (!names && hasArmor && this.#isRemark(text)) names = { ssh: [], hex: fingerprintsWithColons(text) };
    if (!names)
      throw new KeysignError(
        'malformed',
        `line ${number} is not an SSH public key, nor a whole SSH or OpenPGP fingerprint`,
        'correct the line, or start it with #',
      );
    for (const hash of names.ssh) this.#own.ssh.set(hash, label);
    for (const hex of names.hex) this.#own.hex.set(hex, label);
  }

  /**
   * Whether a line beside an armored block is only prose, as in the revocations that gpg writes. It is not if it may
   * name a key that no earlier entry revokes.
   */
  #isRemark(line: string): boolean {
    const ids = line.match(/[0-9a-f]{16,}|\b(?:0x)?[0-9a-f]{8,}\b|\b(?:[0-9a-f]{4} +){3,}[0-9a-f]{4}\b/gi) ?? [];
    const isRevoked = (id: string): boolean =>
      [...this.#own.hex.keys()].some((known) => known.endsWith(parseKeyId(id)?.hex ?? '?'));
    return !/AAAA|SHA256:|(BEGIN|END)\s|[\w+/]{60}/.test(line.replace(/[0-9A-F]{64}/, '')) && ids.every(isRevoked);
  }

  /**
   * A certificate in this file is revoked as a whole. A revocation signature is not verified, as the file itself is
   * trusted.
   */
  #addPackets(packets: Packet[], label: string): void {
    const { copies, revocations, skipped } = readKeyBlock(packets);
    if (copies.length + revocations.length + skipped.length === 0)
      throw malformed('its OpenPGP data is neither a certificate nor a revocation');
    // A key of an unknown kind can have signed nothing that keysign accepts. A damaged one may be any key.
    const damage = skipped.find(({ code }) => code !== 'unsupported');
    if (damage) throw damage;
    for (const { fingerprint, keyIds } of copies) {
      this.#own.hex.set(fingerprint, label);
      for (const keyId of keyIds) this.#own.claimed.set(keyId, label);
    }
    for (const body of revocations) {
      const { type, issuerFingerprint, issuerKeyId } = parseSignaturePacket(body);
      if (type !== SIGNATURE_TYPE.keyRevocation || !issuerKeyId)
        throw malformed('it holds a revocation that does not tell which key it is for: list the fingerprint instead');
      this.#own.hex.set(issuerFingerprint ?? issuerKeyId, label);
    }
  }

  #hasAny(kind: keyof RevokedKeys): boolean {
    return this.#layers.some((layer) => layer[kind].size > 0);
  }

  #find(kind: keyof RevokedKeys, name: string): string | undefined {
    return this.#layers.find((layer) => layer[kind].has(name))?.[kind].get(name);
  }

  #findKey(key: PublicKey): string | undefined {
    if (!this.#hasAny('ssh') || !fitsSsh(key)) return undefined;
    const find = (blob: Buffer): string | undefined =>
      this.#find('ssh', digestOf('sha256', blob).toString('hex')) ??
      this.#find('ssh', digestOf('sha1', blob).toString('hex'));
    // A key that is revoked under its obsolete type name must not pass under the current one.
    return find(encodePlainKey(key)) ?? (isComposite(key) ? find(obsoleteBlob(key)) : undefined);
  }

  /** A certificate is also revoked if its key or its authority is. */
  ofSsh({ key, certificate }: SshIdentity): string | null {
    const byCertificate = (): string | undefined =>
      certificate
        ? (this.#findKey(certificate.authority) ?? this.#certificates.find(({ test }) => test(certificate))?.label)
        : undefined;
    return this.#findKey(key) ?? byCertificate() ?? null;
  }

  ofIdentity(keyless: KeylessIdentity | null): string | null {
    return this.identities.findLast(({ identity }) => keyless && coversIdentity(identity, keyless))?.label ?? null;
  }

  /** One certificate can be written in several ways, each with its own fingerprint. */
  ofX509(publicKey: PublicKey | null, fingerprints: () => readonly string[]): string | null {
    const byFingerprint = this.#hasAny('hex') ? fingerprints().map((one) => this.#find('hex', one)) : [];
    return byFingerprint.find(Boolean) ?? (publicKey && this.#findKey(publicKey)) ?? null;
  }

  /** Only for an OpenPGP key that no listed certificate has: anybody can claim somebody else's key as a subkey. */
  ofUnknownKey(keyId: string): string | null {
    return this.#find('claimed', keyId) ?? null;
  }

  /** One key can sign in several formats, so a key that is withdrawn as an SSH key is withdrawn here too. */
  ofOpenPgp({ fingerprint, keyId, publicKey }: Pick<KeyPacket, 'fingerprint' | 'keyId' | 'publicKey'>): string | null {
    return (
      this.#find('hex', fingerprint) ?? this.#find('hex', keyId) ?? (publicKey && this.#findKey(publicKey)) ?? null
    );
  }
}
