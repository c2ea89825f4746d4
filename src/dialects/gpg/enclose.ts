// Signatures that hold their data: clear-signed text, and a signed message (RFC 9580 section 10.3).
import { parseSignaturePacket } from '../../crypto/openpgp/signature.js';
import type { Signer } from '../../crypto/signer.js';
import { asBuffer } from '../../encoding/bytes.js';
import { encodePacket, PACKET, parsePackets } from '../../encoding/packets.js';
import type { ClearSigned } from '../../formats/openpgp/clear-sign.js';
import { armorOpenPgp } from '../../formats/openpgp/sign.js';
import type { SigningParameters } from '../../formats/signature.js';
import { collect, type Payload } from '../../host/payload.js';
import { CLEAR_TEXT_LIMIT } from '../../limits.js';
import { signPayload, signText } from '../../operations/sign.js';
import type { GpgArguments } from './arguments.js';

/** Binary data, with no name and no date. */
const LITERAL_HEADER = 'b\0\0\0\0\0';

/** The packet that announces a signature ahead of the data: section 5.4. Its last byte says that no other follows. */
function onePassPacket(signature: Buffer): Buffer {
  const { version, type, hashId, algorithm, salt, issuerKeyId, issuerFingerprint } = parseSignaturePacket(signature);
  const issuer = Buffer.from((version === 6 ? issuerFingerprint : issuerKeyId) ?? '', 'hex');
  const start = version === 6 ? [6, type, hashId, algorithm, salt.length, ...salt] : [3, type, hashId, algorithm];
  return encodePacket({ tag: PACKET.onePassSignature, body: Buffer.of(...start, ...issuer, 1) });
}

export async function enclose(
  { command, options }: GpgArguments,
  payload: Payload,
  signer: Signer,
  parameters: SigningParameters,
): Promise<ClearSigned> {
  if (command === 'clear-sign') return signText(payload, signer, parameters);
  const data = await collect(payload, { ...CLEAR_TEXT_LIMIT, of: 'the data in a signed message' }, 'the data');
  const signature = await signPayload(data, signer, parameters);
  const packet = asBuffer(signature.binary);
  const message = Buffer.concat([
    ...parsePackets(packet).map(({ body }) => onePassPacket(body)),
    encodePacket({ tag: PACKET.literal, body: Buffer.concat([Buffer.from(LITERAL_HEADER), data]) }),
    packet,
  ]);
  if (!options.has('armor')) return { ...signature, message };
  return { ...signature, message: Buffer.from(armorOpenPgp('PGP MESSAGE', message, signature.packet?.version ?? 4)) };
}
