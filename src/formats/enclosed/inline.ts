// Reads an OpenPGP signed message: RFC 9580 section 10.3.
import { SIGNATURE_TYPE, signatureType } from '../../crypto/openpgp/signature.js';
import { encodePacket, PACKET } from '../../encoding/packets.js';
import { KeysignError, malformed } from '../../errors.js';
import { MAX_SIGNATURES } from '../../limits.js';
import { parseUnarmored, tooManySignatures } from '../read.js';
import { decompress } from './inflate.js';
import { cutShort, type MessageInput, readWith } from './input.js';
import { nextPacket, type StreamedPacket } from './packet-stream.js';
import { coveringEveryByte, type Wrapping } from './reader.js';
import { collectSignature } from './text.js';

/** What has been seen so far while reading a message. */
interface PacketsSeen {
  readonly signatures: Buffer[];
  /** The type of each signature that has begun. */
  readonly types: (number | undefined)[];
  isCompressed: boolean;
  isPadded: boolean;
  /** The content is marked as text, and each signature is one over text. */
  isText: boolean;
}

/**
 * A literal packet's name, date and text flag are not signed. So the flag counts only if all signatures are for text.
 */
async function* readLiteral(input: MessageInput, walk: PacketsSeen): AsyncGenerator<Uint8Array, void> {
  const format = String.fromCharCode(await input.byte());
  await input.take((await input.byte()) + 4);
  walk.isText = 'tu'.includes(format) && walk.types.every((type) => type === SIGNATURE_TYPE.text);
  yield* input.stream(Infinity);
}

async function* readCompressed(input: MessageInput, walk: PacketsSeen): AsyncGenerator<Uint8Array, void> {
  if (walk.isCompressed) throw new KeysignError('limit', 'the message is compressed twice, and once is the limit');
  walk.isCompressed = true;
  yield* readWith(decompress(await input.byte(), input.stream(Infinity)), (inner) => readWhole(inner, walk));
}

async function requirePacket(input: MessageInput, walk: PacketsSeen): Promise<StreamedPacket> {
  const packet = await nextPacket(input, walk);
  if (!packet) throw cutShort();
  return packet;
}

/** A one-pass packet tells the signature's type, hash and algorithm ahead of the data. */
function announces(onePass: Buffer, signature: Buffer): boolean {
  const [algorithm, hash] = signature.subarray((signature[0] ?? 0) < 4 ? 15 : 2);
  return onePass[1] === signatureType(signature) && onePass[2] === hash && onePass[3] === algorithm;
}

async function* readMessage(input: MessageInput, walk: PacketsSeen): AsyncGenerator<Uint8Array, void> {
  const announced: Buffer[] = [];
  let packet = await requirePacket(input, walk);
  for (
    ;
    packet.tag === PACKET.onePassSignature || packet.tag === PACKET.signature;
    packet = await requirePacket(input, walk)
  ) {
    const [body] = await collectSignature(packet.body);
    const isOnePass = packet.tag === PACKET.onePassSignature;
    (isOnePass ? announced : walk.signatures).push(body);
    if (walk.types.push(isOnePass ? body[1] : signatureType(body)) > MAX_SIGNATURES) throw tooManySignatures();
  }
  if (packet.tag === PACKET.literal) yield* readWith(packet.body, (body) => readLiteral(body, walk));
  else if (packet.tag === PACKET.compressed) yield* readWith(packet.body, (body) => readCompressed(body, walk));
  else throw malformed(`the signed message holds a packet (${packet.tag}) that has no place there`);

  for (const onePass of announced.reverse()) {
    const { tag, body } = await requirePacket(input, walk);
    if (tag !== PACKET.signature) throw malformed('more data follows the content, where its signature should be');
    const [signature] = await collectSignature(body);
    if (!announces(onePass, signature)) throw malformed('the signature is not the one that the message announces');
    walk.signatures.push(signature);
  }
}

async function* readWhole(input: MessageInput, walk: PacketsSeen): AsyncGenerator<Uint8Array, void> {
  yield* readMessage(input, walk);
  if (await nextPacket(input, walk))
    throw malformed('a second message, or data that is not signed, follows the message');
}

export async function* readInline(input: MessageInput): AsyncGenerator<Uint8Array, Wrapping> {
  const walk: PacketsSeen = { signatures: [], types: [], isCompressed: false, isPadded: false, isText: false };
  yield* readWhole(input, walk);
  if (walk.signatures.length === 0) throw malformed('the OpenPGP message has no signature');
  const packets = walk.signatures.map((body) => encodePacket({ tag: PACKET.signature, body }));
  const signatures = parseUnarmored([['openpgp', Buffer.concat(packets)]]);
  return {
    // A carriage return that a stranger has added is either left out of the content, or makes the signature bad.
    signatures: walk.isText ? signatures : coveringEveryByte(signatures),
    dropsCarriageReturns: walk.isText,
    notCovered: walk.isPadded ? ["the message's padding is not signed"] : [],
  };
}
