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
  switch (format) {
    case 'pem':
      return encodeArmor('PUBLIC KEY', encodeSpki(key));
    case 'rfc4716':
      // The programs that want this form know no SSH certificates.
      return encodeRfc4716(plainIdentity(key));
    case 'ssh': {
      const certificate = certificates.find((candidate) => candidate.format === 'ssh');
      return `${encodeKeyLine(certificate ? parseIdentity(asBuffer(certificate.data)) : plainIdentity(key))}\n`;
    }
    case 'openpgp': {
      const [found] = openPgpKeysOf({ publicKey: key, certificates }, now);
      if (!found) throw noOpenPgpCertificate(key);
      return armorCertificate(exportCertificate(found.certificate.raw));
    }
    case 'x509': {
      const chain = chainFor(key, certificates, now);
      return chain.map(({ der }) => encodeArmor('CERTIFICATE', der)).join('');
    }
  }
}
