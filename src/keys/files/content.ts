// Tells what kind of key some bytes are. The content decides, never the file's name.
// Each reader but the most common loads only when its kind is met.
import { looksLikeKeyLine, parseIdentity, parseKeyLine, type SshIdentity } from '../../crypto/ssh/identity.js';
import { type ArmorBlock, parseArmor } from '../../encoding/armor.js';
import { parseBase64, startsWith } from '../../encoding/bytes.js';
import { firstPacketTag, PACKET } from '../../encoding/packets.js';
import { contentLines, decodeText, unescapeKeyText, unwrapBase64 } from '../../encoding/text.js';
import { malformed } from '../../errors.js';
import type { Context } from '../../host/context.js';
import type { Holding, Origin } from '../holding.js';
import { OPENSSH_LABEL, OPENSSH_MAGIC, readOpenSshKey } from './openssh.js';

function publicHalf({ key, certificate, blob }: SshIdentity): Holding {
  return { kind: 'public', key, certificates: certificate ? [{ format: 'ssh', data: blob }] : [] };
}

/** The public key files of PuTTY and `ssh-keygen -e`: RFC 4716. */
function readRfc4716(text: string): Holding | null {
  const [, body] = text.split(/---- (?:BEGIN|END) SSH2 PUBLIC KEY ----/);
  if (body === undefined) return null;
  const lines = body.replace(/\\[ \t]*\n/g, '').split('\n');
  const blob = parseBase64(
    lines
      .filter((line) => !line.includes(':'))
      .join('')
      .replace(/\s/g, ''),
  );
  if (!blob) throw malformed('the SSH public key is damaged');
  return publicHalf(parseIdentity(blob));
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
      blocks.filter(({ label }) => label === 'CERTIFICATE').map(({ data }) => ({ format: 'x509', data })),
    );
  return (await import('./pem.js')).readPemKey(context, blocks, origin);
}

async function readBinary(context: Context, data: Buffer, origin: Origin): Promise<Holding | null> {
  if (startsWith(data, OPENSSH_MAGIC)) return readOpenSshKey(context, data, origin);
  const tag = firstPacketTag(data);
  // Text may begin with a letter that reads as a key packet's tag, but no version number follows it.
  const hasVersion = data.subarray(2, 7).some((byte) => byte >= 2 && byte <= 6);
  if ((tag === PACKET.secretKey || tag === PACKET.publicKey) && hasVersion)
    return readOpenPgpKeys(context, data, origin);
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
  const line = contentLines(text)[0]?.text.replace(/^key::/, '') ?? '';
  if (looksLikeKeyLine(line)) return publicHalf(parseKeyLine(line));
  const inner = unwrapped ? null : unwrapBase64(text);
  return inner ? readKeyContent(context, inner, origin, true) : readRfc4716(text);
}
