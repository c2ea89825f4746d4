// Tells what kind of key some bytes are. The content decides, never the file's name.
// Each reader but the most common loads only when its kind is met.
import { checkedIdentity, looksLikeKeyLine, parseKeyLine, type SshIdentity } from '../../crypto/ssh/identity.js';
import { type ArmorBlock, parseArmor } from '../../encoding/armor.js';
import { startsWith } from '../../encoding/bytes.js';
import { PACKET, startsWithPacket } from '../../encoding/packets.js';
import { contentLines, decodeText, unescapeKeyText, unwrapBase64 } from '../../encoding/text.js';
import { malformed } from '../../errors.js';
import type { Context } from '../../host/context.js';
import type { Holding, KeyOrigin } from '../holding.js';
import type { Source } from '../source.js';
import { readOpenSshKey } from './openssh.js';
import { OPENSSH_LABEL, OPENSSH_MAGIC } from './openssh-header.js';
import { splitRfc4716 } from './rfc4716.js';

/**
 * A recognised key that has not been read yet. Reading can be slow: a PKCS#12 file is tried with the empty passphrase.
 */
export type KeyContent =
  | { readonly kind: 'openpgp'; readonly packets: Buffer }
  | { readonly kind: 'blocks'; readonly blocks: readonly ArmorBlock[] }
  | { readonly kind: 'putty'; readonly text: string }
  | { readonly kind: 'ssh-public'; readonly identity: SshIdentity };

export function isPrivateKey({ label }: ArmorBlock): boolean {
  return label.endsWith('PRIVATE KEY') || label === 'TSS2 KEY BLOB';
}

const OPENPGP_LABELS = ['PGP PRIVATE KEY BLOCK', 'PGP SECRET KEY BLOCK', 'PGP PUBLIC KEY BLOCK'];

function recogniseBlocks(blocks: readonly ArmorBlock[]): KeyContent {
  const openPgp = blocks.filter(({ label }) => OPENPGP_LABELS.includes(label));
  if (blocks.filter(isPrivateKey).length + Math.min(openPgp.length, 1) > 1)
    throw malformed('it holds several keys, and only OpenPGP keys can share a file');
  if (openPgp.length === 0) return { kind: 'blocks', blocks };
  return { kind: 'openpgp', packets: Buffer.concat(openPgp.map(({ data }) => data)) };
}

async function recogniseBinary(data: Buffer): Promise<KeyContent | null> {
  if (startsWith(data, OPENSSH_MAGIC))
    return recogniseBlocks([{ label: OPENSSH_LABEL, headers: [], data, checksum: null }]);
  if (startsWithPacket(data, [PACKET.secretKey, PACKET.publicKey])) return { kind: 'openpgp', packets: data };
  const block = data[0] === 0x30 ? (await import('./pem.js')).derAsBlock(data) : null;
  return block && recogniseBlocks([block]);
}

/** Null when the bytes are no kind of key; throws when they are a damaged one. */
export async function recogniseKey(data: Buffer, unwrapped = false): Promise<KeyContent | null> {
  const binary = await recogniseBinary(data);
  if (binary) return binary;

  const text = unescapeKeyText(decodeText(data));
  if (text.includes('PuTTY-User-Key-File-')) return { kind: 'putty', text };
  const { blocks } = parseArmor(text);
  if (blocks.length > 0) return recogniseBlocks(blocks);
  const [first] = contentLines(text);
  const line = first?.text.replace(/^key::/, '') ?? '';
  if (looksLikeKeyLine(line)) return { kind: 'ssh-public', identity: parseKeyLine(line) };
  // This comes before `unwrapBase64`, which would also accept an RFC 4716 block that has no header.
  const [identity] = splitRfc4716(text).identities;
  if (identity) return { kind: 'ssh-public', identity };
  const inner = unwrapped ? null : unwrapBase64(text);
  return inner && recogniseKey(inner, true);
}

async function readBlocks(
  context: Context,
  blocks: readonly ArmorBlock[],
  origin: KeyOrigin,
  sources: readonly Source[],
): Promise<Holding> {
  const privateKey = blocks.find(isPrivateKey);
  for (const source of sources) {
    const elsewhere = privateKey && source.readKeyFile?.(context, { privateKey, blocks, origin });
    if (elsewhere) return elsewhere;
  }
  if (privateKey?.label === OPENSSH_LABEL) return readOpenSshKey(context, privateKey.data, origin);
  if (blocks[0]?.label === 'PKCS12') return (await import('./pkcs12.js')).readPkcs12(context, blocks[0].data, origin);
  return (await import('./pem.js')).readPemKey(context, blocks, origin);
}

/** The `sources` are asked first, since the file may only refer to a key in one of them, such as a TPM. */
export async function readKey(
  context: Context,
  content: KeyContent,
  origin: KeyOrigin,
  sources: readonly Source[],
): Promise<Holding> {
  switch (content.kind) {
    case 'openpgp':
      return (await import('./openpgp.js')).readOpenPgpKeys(context, content.packets, origin);
    case 'blocks':
      return readBlocks(context, content.blocks, origin, sources);
    case 'putty':
      return (await import('./putty.js')).readPuttyKey(context, content.text, origin);
    case 'ssh-public': {
      const { key, certificate, blob } = await checkedIdentity(content.identity);
      return { kind: 'public', key, certificates: certificate ? [{ format: 'ssh', data: blob }] : [] };
    }
  }
}
