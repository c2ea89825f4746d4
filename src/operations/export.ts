// A key's public half, as text to hand to others.
import { exportCertificate } from '../crypto/openpgp/raw.js';
import { encodeSpki } from '../crypto/public-key.js';
import type { Format } from '../crypto/signer.js';
import { encodeKeyLine, parseIdentity, plainIdentity } from '../crypto/ssh/identity.js';
import { chainFor } from '../crypto/x509/selection.js';
import { encodeArmor } from '../encoding/armor.js';
import { asBuffer } from '../encoding/bytes.js';
import { armorCertificate } from '../formats/openpgp/certify.js';
import { noOpenPgpCertificate, openPgpKeysOf } from '../formats/openpgp/sign-data.js';
import { encodeRfc4716 } from '../sources/file/rfc4716.js';
import type { WantedKey } from '../sources/holding.js';

export type ExportFormat = Format | 'pem' | 'rfc4716';

export async function exportPublicHalf(
  { key, certificates }: WantedKey,
  format: ExportFormat,
  now: number,
): Promise<string> {
  if (format === 'pem') return encodeArmor('PUBLIC KEY', encodeSpki(key));
  if (format === 'x509') {
    const chain = chainFor(key, certificates, now);
    return chain.map(({ der }) => encodeArmor('CERTIFICATE', der)).join('');
  }
  // The programs that want this form know no SSH certificates.
  if (format === 'rfc4716') return encodeRfc4716(plainIdentity(key));
  if (format === 'ssh') {
    const certificate = certificates.find((candidate) => candidate.format === 'ssh');
    return `${encodeKeyLine(certificate ? parseIdentity(asBuffer(certificate.data)) : plainIdentity(key))}\n`;
  }
  const [found] = openPgpKeysOf({ publicKey: key, certificates }, now);
  if (!found) throw noOpenPgpCertificate(key);
  return armorCertificate(exportCertificate(found.certificate.raw));
}
