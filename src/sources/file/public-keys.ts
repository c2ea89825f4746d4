// Finds every public key in a file, for adding or removing signers. Signing reads only the one key that signs.
import type { PublicKey } from '../../crypto/public-key.js';
import type { FoundCertificate } from '../../crypto/signer.js';
import { looksLikeKeyLine, parseKeyLine, type SshIdentity } from '../../crypto/ssh/identity.js';
import { parseArmor } from '../../encoding/armor.js';
import { contentLines, decodeText, unescapeKeyText, unwrapBase64 } from '../../encoding/text.js';
import { isPkcs7, isX509Label, unwrapX509 } from '../../encoding/x509-files.js';
import { about, KeysignError } from '../../errors.js';
import { certificatesAmong, publicKeysAmong } from './pem.js';
import { splitRfc4716 } from './rfc4716.js';

export interface LooseKeys {
  readonly ssh: SshIdentity[];
  readonly bare: PublicKey[];
  readonly x509: FoundCertificate[];
}

/** A line that may be a key and is not read as one is an error. Its text is not shown, as it may be a secret. */
function keysOnLines(text: string, mayHaveRemarks: boolean): SshIdentity[] {
  return [...contentLines(text)].flatMap(({ text: whole, number }) => {
    const line = whole.replace(/^key::/, '');
    try {
      if (looksLikeKeyLine(line)) return [parseKeyLine(line)];
    } catch (error) {
      throw about(`line ${number}`, error);
    }
    if (mayHaveRemarks && !/\sAAAA/.test(line)) return [];
    throw new KeysignError(
      'malformed',
      `line ${number} is not a bare SSH public key`,
      'leave one TYPE BASE64 on each line, or start the line with #',
    );
  });
}

/** The public keys and X.509 certificates that stand by themselves in a text. */
export function looseKeysIn(data: Buffer): LooseKeys {
  const text = unescapeKeyText(decodeText(data));
  const { blocks, outside } = parseArmor(text);
  const rfc4716 = splitRfc4716(outside);
  const [first] = contentLines(rfc4716.outside);
  const isList = looksLikeKeyLine(first?.text.replace(/^key::/, '') ?? '');
  const hasBlocks = blocks.length + rfc4716.identities.length > 0;
  if (!hasBlocks && !isList) {
    const inner = unwrapBase64(text);
    return inner ? looseKeysIn(inner) : { ssh: [], bare: [], x509: [] };
  }
  return {
    ssh: [...rfc4716.identities, ...keysOnLines(rfc4716.outside, hasBlocks)],
    bare: publicKeysAmong(blocks),
    x509: certificatesAmong(blocks),
  };
}

/** The X.509 revocation lists in a key file, as DER. */
export function crlsIn(data: Buffer): Buffer[] {
  if (isPkcs7(data)) return unwrapX509(data).crls;
  const text = unescapeKeyText(decodeText(data));
  const { blocks } = parseArmor(text);
  const inner = blocks.length === 0 && unwrapBase64(text);
  if (inner) return crlsIn(inner);
  return blocks.filter(({ label }) => isX509Label(label)).flatMap((block) => unwrapX509(block.data, block.label).crls);
}
