// Tells what kind of key some bytes are. The content decides, never the file's name.
// Each reader but the most common loads only when its kind is met.
import { looksLikeKeyLine, parseKeyLine, type SshIdentity } from '../../crypto/ssh/identity.js';
import { type ArmorBlock, parseArmor } from '../../encoding/armor.js';
import { startsWith } from '../../encoding/bytes.js';
import { PACKET, startsWithPacket } from '../../encoding/packets.js';
import { contentLines, decodeText, unescapeKeyText, unwrapBase64 } from '../../encoding/text.js';
import { malformed } from '../../errors.js';
import type { Context } from '../../host/context.js';
import type { Holding, Origin } from '../holding.js';
import { OPENSSH_LABEL, OPENSSH_MAGIC, readOpenSshKey } from './openssh.js';
import { splitRfc4716 } from './rfc4716.js';

function publicHalf({ key, certificate, blob }: SshIdentity): Holding {
  return { kind: 'public', key, certificates: certificate ? [{ format: 'ssh', data: blob }] : [] };
}

async function readOpenPgpKeys(context: Context, data: Buffer, origin: Origin): Promise<Holding> {
  return (await import('./openpgp.js')).readOpenPgpKeys(context, data, origin);
}

async function readBlocks(context: Context, blocks: ArmorBlock[], origin: Origin): Promise<Holding> {
  const openPgp = blocks.filter(({ label }) => /^PGP (PRIVATE|SECRET|PUBLIC) KEY BLOCK$/.test(label));
  const privateKeys = blocks.filter(({ label }) => label.endsWith('PRIVATE KEY'));
  const [privateKey] = privateKeys;
  if (privateKeys.length + Math.min(openPgp.length, 1) > 1)
    throw malformed('it holds several keys, and only OpenPGP keys can share a file');
  if (openPgp.length > 0) return readOpenPgpKeys(context, Buffer.concat(openPgp.map(({ data }) => data)), origin);
  if (privateKey?.label === OPENSSH_LABEL) return readOpenSshKey(context, privateKey.data, origin);
  if (blocks[0]?.label === 'PKCS12') return (await import('./pkcs12.js')).readPkcs12(context, blocks[0].data, origin);
  if (privateKey?.label === 'TSS2 PRIVATE KEY')
    return (await import('../tpm/source.js')).readTpmKey(
      context,
      privateKey.data,
      origin,
      (await import('./pem.js')).certificatesAmong(blocks),
    );
  return (await import('./pem.js')).readPemKey(context, blocks, origin);
}

async function readBinary(context: Context, data: Buffer, origin: Origin): Promise<Holding | null> {
  if (startsWith(data, OPENSSH_MAGIC)) return readOpenSshKey(context, data, origin);
  if (startsWithPacket(data, [PACKET.secretKey, PACKET.publicKey])) return readOpenPgpKeys(context, data, origin);
  const block = data[0] === 0x30 ? (await import('./pem.js')).derAsBlock(data) : null;
  return block && readBlocks(context, [block], origin);
}

/** Null when the bytes are no kind of key; throws when they are a damaged one. */
export async function readKeyContent(
  context: Context,
  data: Buffer,
  origin: Origin,
  unwrapped = false,
): Promise<Holding | null> {
  const binary = await readBinary(context, data, origin);
  if (binary) return binary;

  const text = unescapeKeyText(decodeText(data));
  if (text.includes('PuTTY-User-Key-File-')) return (await import('./putty.js')).readPuttyKey(context, text, origin);
  const { blocks } = parseArmor(text);
  if (blocks.length > 0) return readBlocks(context, blocks, origin);
  const [first] = contentLines(text);
  const line = first?.text.replace(/^key::/, '') ?? '';
  if (looksLikeKeyLine(line)) return publicHalf(parseKeyLine(line));
  const inner = unwrapped ? null : unwrapBase64(text);
  if (inner) return readKeyContent(context, inner, origin, true);
  const [identity] = splitRfc4716(text).identities;
  return identity ? publicHalf(identity) : null;
}
