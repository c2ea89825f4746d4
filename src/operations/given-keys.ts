// Turns each `verify --key`, and `--certificate-identity`, into a trust file in memory. An SSH key gets its fingerprint as its principal.
import type { FoundCertificate } from '../crypto/signer.js';
import { encodeKeyLine, looksLikeKeyLine, plainIdentity, type SshIdentity } from '../crypto/ssh/identity.js';
import { fitsSsh, sshFingerprint } from '../crypto/ssh/key.js';
import { isSelfIssued, parseCertificate, type X509Certificate } from '../crypto/x509/certificate.js';
import { encodeArmor } from '../encoding/armor.js';
import { asBuffer } from '../encoding/bytes.js';
import { firstPacket, PACKET } from '../encoding/packets.js';
import { decodeText, looksLikePrivateKey } from '../encoding/text.js';
import { wrapCertificate } from '../encoding/x509-files.js';
import { about, hasCode, KeysignError, malformed } from '../errors.js';
import type { Context } from '../host/context.js';
import { resolvePath } from '../host/files/paths.js';
import { isVisibleFile, readFileWithin } from '../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../limits.js';
import { recogniseKey } from '../sources/file/content.js';
import { crlsIn, looseKeysIn } from '../sources/file/public-keys.js';
import { BUNDLE_NAMESPACE } from '../trust/store/allowed-signers.js';
import { encodeKeylessIdentity, givenIdentity, NO_ADDRESS } from '../trust/store/identities.js';
import type { TrustSource } from '../trust/store/trust-file.js';

const WHAT_TO_GIVE = "give --key the file of the author's SSH public key, OpenPGP certificate or X.509 certificate";

interface GivenContent {
  readonly data: Buffer;
  /** The X.509 certificates that it trusts. */
  readonly anchors: readonly X509Certificate[];
}

export type GivenKey = TrustSource & GivenContent;

function privateKeyIn(label: string): KeysignError {
  return new KeysignError(
    'usage',
    `${label} holds a private key, and verifying needs only the public one`,
    'to print that, run: keysign key export KEY',
  );
}

function readGiven(context: Context, given: string): TrustSource {
  const line = given.replace(/^key::/, '');
  if (looksLikeKeyLine(line)) return { data: Buffer.from(line), label: '--key' };
  const [, variable] = /^env:(\w+)$/.exec(given) ?? [];
  if (variable) return { data: Buffer.from(context.env[variable] ?? ''), label: given };
  const path = resolvePath(context, given.replace(/^file:/, ''));
  if (looksLikePrivateKey(given) && !isVisibleFile(path)) throw privateKeyIn('--key');
  try {
    return { data: readFileWithin(path, KEY_FILE_LIMIT, given), label: given };
  } catch (error) {
    throw hasCode(error, 'io') ? new KeysignError('io', error.message, WHAT_TO_GIVE) : error;
  }
}

/** The allowed_signers lines for a key. An SSH certificate gets a second line, for the bare key. */
function linesFor(identity: SshIdentity, options = ''): string[] {
  const identities = identity.certificate ? [identity, plainIdentity(identity.key)] : [identity];
  return identities.map((one) => `${sshFingerprint(one.key)} ${options}${encodeKeyLine(one)}\n`);
}

/** An author's certificate often comes with its chain. To trust those issuers would be to trust all their customers. */
function withoutIssuers(found: readonly FoundCertificate[], crls: readonly Buffer[]): GivenContent {
  const all = found.map((one) => ({ ...one, data: asBuffer(one.data), parsed: parseCertificate(asBuffer(one.data)) }));
  const issuers = new Set(all.flatMap(({ parsed }) => (isSelfIssued(parsed) ? [] : parsed.issuer.id)));
  const lowest = all.filter(({ parsed }) => !issuers.has(parsed.subject.id));
  if (lowest.length === 0) throw malformed('each of its certificates is the issuer of another');
  const blocks = [
    ...lowest.map((one) => encodeArmor(...wrapCertificate(one))),
    ...crls.map((crl) => encodeArmor('X509 CRL', crl)),
  ];
  return {
    data: Buffer.from(blocks.join('')),
    anchors: lowest.map(({ parsed }) => parsed),
  };
}

async function asTrustFile({ data, label }: TrustSource): Promise<GivenContent> {
  if (/PRIVATE KEY|PuTTY-User-Key-File/.test(decodeText(data))) throw privateKeyIn(label);
  const content = await recogniseKey(data);
  if (content?.kind === 'openpgp') {
    if (firstPacket(content.packets)?.tag === PACKET.secretKey) throw privateKeyIn(label);
    return { data: content.packets, anchors: [] };
  }
  const armored = content?.kind === 'blocks' ? content.blocks.map((block) => encodeArmor(block.label, block.data)) : [];
  const { ssh, bare, x509 } = looseKeysIn(armored.length > 0 ? Buffer.from(armored.join('')) : data);
  if (x509.length > 0) return withoutIssuers(x509, crlsIn(data));
  // cosign's public keys are bare ones.
  const forBundlesToo = `namespaces="*,${BUNDLE_NAMESPACE}" `;
  const lines = [
    ...ssh.flatMap((identity) => linesFor(identity)),
    ...bare.filter(fitsSsh).flatMap((key) => linesFor(plainIdentity(key), forBundlesToo)),
  ];
  if (lines.length === 0) throw malformed('it holds no public key or certificate');
  return { data: Buffer.from(lines.join('')), anchors: [] };
}

export async function givenKeys(context: Context, keys: readonly string[]): Promise<GivenKey[]> {
  const sources: GivenKey[] = [];
  for (const { data, label } of keys.map((key) => readGiven(context, key))) {
    try {
      sources.push({ ...(await asTrustFile({ data, label })), label });
    } catch (error) {
      throw about(label, error, `${WHAT_TO_GIVE}; for a list of signers with their addresses, use --signers`);
    }
  }
  return sources;
}

export function givenKeyless(issuer: string, subject: string): GivenKey {
  const line = `${NO_ADDRESS} ${encodeKeylessIdentity(givenIdentity(issuer, subject))}\n`;
  return { data: Buffer.from(line), label: '--certificate-identity', anchors: [] };
}
