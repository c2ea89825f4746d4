// From a site's text to keys. Titles and comments are dropped here, so they reach no file and no message.
import { KEY_FLAG } from '../../crypto/openpgp/certificate.js';
import { describeUnusable, isUsable, Keyring } from '../../crypto/openpgp/keyring.js';
import { looksLikeKeyLine, parseKeyLine } from '../../crypto/ssh/identity.js';
import { parseArmor } from '../../encoding/armor.js';
import { PACKET, type Packet, parsePackets, startsWithPacket } from '../../encoding/packets.js';
import { contentLines, decodeText } from '../../encoding/text.js';
import { about, hasCode, malformed } from '../../errors.js';
import type { Published } from './site.js';

export const NO_KEYS: Published = { keys: [], leftOut: [], withheld: [] };

export function together(lists: readonly Published[]): Published {
  return {
    keys: lists.flatMap(({ keys }) => keys),
    leftOut: lists.flatMap(({ leftOut }) => leftOut),
    withheld: lists.flatMap(({ withheld }) => withheld),
  };
}

export function noneBecause(reason: string): Published {
  return { ...NO_KEYS, leftOut: [reason] };
}

/** The one key that a line starts with. The parser's messages quote the line, so none of them is passed on. */
export function sshKeyIn(line: string, validBefore: number | null = null): Published {
  try {
    const identity = parseKeyLine(line.trim().split('\n', 1)[0]?.trim() ?? '');
    if (identity.certificate) return noneBecause('an SSH certificate is left out: only plain keys are taken');
    return { ...NO_KEYS, keys: [{ format: 'ssh', identity, validBefore }] };
  } catch (error) {
    if (hasCode(error, 'unsupported', 'limit'))
      return noneBecause('an SSH key is left out: keysign does not support its type or its size');
    throw hasCode(error, 'malformed') ? malformed('an SSH key in it cannot be read') : error;
  }
}

function certificatesAmong(blocks: readonly Packet[][], now: number): Published {
  const keyring = new Keyring(now);
  const skipped = blocks.flatMap((packets) => keyring.add(packets).skipped);
  const damage = skipped.find(({ code }) => code === 'malformed');
  if (damage) throw damage;
  const found = keyring.all().map((certificate): Published => {
    if (!isUsable(certificate)) return noneBecause(describeUnusable(certificate));
    return certificate.keys.some(({ flags }) => flags & KEY_FLAG.sign)
      ? { ...NO_KEYS, keys: [{ format: 'openpgp', certificate }] }
      : noneBecause(`certificate ${certificate.primary.fingerprint} is left out: it has no key that signs`);
  });
  if (blocks.length > 0 && found.length + skipped.length === 0) throw malformed('its OpenPGP data has no certificate');
  return together([...found, ...skipped.map(({ message }) => noneBecause(`a certificate is left out: ${message}`))]);
}

/** GitHub and Gitea say that an account has no certificate with a block that has no data, but for its checksum. */
const EMPTY_BLOCK =
  /^-----BEGIN PGP PUBLIC KEY BLOCK-----\n(?:[\w-]+: .*\n)*\s*(?:=twTO\s+)?-----END PGP PUBLIC KEY BLOCK-----/gm;

function splitArmor(text: string): { blocks: Packet[][]; outside: string } {
  const { blocks, outside } = parseArmor(text.replace(EMPTY_BLOCK, ''), { ownLine: true });
  if (blocks.some(({ label }) => label !== 'PGP PUBLIC KEY BLOCK'))
    throw malformed('it has a block that is not an OpenPGP public key');
  return { blocks: blocks.map(({ data }) => parsePackets(data)), outside };
}

/** What somebody has pasted into a site's form, which may have remarks around it. */
export function certificatesIn(pasted: string, now: number): Published {
  const { blocks } = splitArmor(decodeText(Buffer.from(pasted)));
  if (blocks.length === 0) throw malformed('an OpenPGP key in it has no armor');
  return certificatesAmong(blocks, now);
}

/** A list of SSH keys, of OpenPGP certificates, or of both. Any other line but a comment is an error. */
export function keysInList(data: Buffer, now: number): Published {
  if (startsWithPacket(data, [PACKET.publicKey])) return certificatesAmong([parsePackets(data)], now);
  const { blocks, outside } = splitArmor(decodeText(data));
  const ssh = [...contentLines(outside)].map(({ text, number }) => {
    if (!looksLikeKeyLine(text)) throw malformed(`line ${number} is not a public key`);
    try {
      return sshKeyIn(text);
    } catch (error) {
      throw about(`line ${number}`, error);
    }
  });
  return together([...ssh, certificatesAmong(blocks, now)]);
}
