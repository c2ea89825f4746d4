// Tells from its first bytes whether a file is a signed message that holds its own data, and which reader parses it.
// Detection is lenient and reading is strict, so a message with text around it gets that error, and is not called
// unsigned.
import type { Format } from '../../crypto/signer.js';
import { ByteReader } from '../../encoding/bytes.js';
import { firstPacket, PACKET, readPacket } from '../../encoding/packets.js';
import { decodeText } from '../../encoding/text.js';
import { malformed, tryParse } from '../../errors.js';
import { KIB } from '../../limits.js';
import { BEGIN_CLEARTEXT } from '../openpgp/cleartext.js';
import { SIGNATURE_LABELS } from '../signature.js';
import { readAttached, startsAttached } from './attached.js';
import { readClearSigned } from './clear-signed.js';
import { readInline } from './inline.js';
import { readWith } from './input.js';
import type { MessageReader } from './reader.js';
import { smimeReader } from './smime.js';
import { expectFirstLine, readArmorHeaders, readLastArmor } from './text.js';

/** How much of a file `formOf` needs. */
export const HEAD_SIZE: number = 64 * KIB;

export interface Form {
  readonly format: Format;
  /**
   * Two readers if the file does not say how its line ends were signed. The second is tried if the first gives `bad`.
   */
  readonly readers: readonly [MessageReader, ...MessageReader[]];
}

const CLEAR_SIGNED: Form = { format: 'openpgp', readers: [readClearSigned] };
const INLINE: Form = { format: 'openpgp', readers: [readInline] };
const ATTACHED: Form = { format: 'x509', readers: [readAttached] };

/** Whether this starts an OpenPGP signed message. In the oldest form, plain signature packets come before the data. */
function startsInline(head: Buffer): boolean {
  let [packet, isSigned] = [firstPacket(head), false];
  for (; packet?.tag === PACKET.signature; isSigned = true) {
    const reader = new ByteReader(packet.rest, 'the OpenPGP data');
    packet = tryParse(() => readPacket(reader)) && firstPacket(reader.rest());
  }
  // Text may begin with a letter that reads as a packet's tag, but no small number follows it.
  const isBinary = packet?.rest.subarray(1, 7).some((byte) => byte <= 6);
  if (packet?.tag === PACKET.literal) return isSigned;
  return Boolean(isBinary) && (packet?.tag === PACKET.onePassSignature || packet?.tag === PACKET.compressed);
}

function binaryForm(head: Buffer): Form | null {
  return startsInline(head) ? INLINE : startsAttached(head) ? ATTACHED : null;
}

function armoredForm(text: string): Form | null {
  const [whole, label = ''] = /^(?:\xef\xbb\xbf)?[ \t]*-----BEGIN ([A-Z0-9# ]+)-----/m.exec(text) ?? [];
  if (!whole) return null;
  if (whole.endsWith(BEGIN_CLEARTEXT)) return CLEAR_SIGNED;
  const lines = text.slice(text.indexOf(whole) + whole.length).split('\n');
  const form = binaryForm(
    Buffer.from(
      lines
        .filter((line) => !line.includes(':'))
        .join('')
        .split(/[=-]/)[0] ?? '',
      'base64',
    ),
  );
  if (!form || SIGNATURE_LABELS.get(label) !== form.format) return null;
  const reader: MessageReader = async function* (input) {
    await expectFirstLine(input, `-----BEGIN ${label}-----`);
    const notes = await readArmorHeaders(input, label);
    const wrapping = yield* readWith(readLastArmor(input, label), form.readers[0]);
    return { ...wrapping, notCovered: [...notes, ...wrapping.notCovered] };
  };
  return { ...form, readers: [reader] };
}

function mimeForm(text: string): Form | null {
  const [headers = ''] = text.split(/\n\r?\n/, 1);
  const [, type] = /^content-type:\s*(multipart\/signed|application\/(?:x-)?pkcs7-mime)\b/im.exec(headers) ?? [];
  if (!type) return null;
  const others = /^multipart/i.test(type) ? [smimeReader('as-stored')] : [];
  return { format: 'x509', readers: [smimeReader('canonical'), ...others] };
}

function textForm(text: string): Form | null {
  return mimeForm(text) ?? armoredForm(text);
}

/** Recognizes a message that was saved as UTF-16, as by PowerShell's `>`, so that the error can say so. */
function recodedForm(head: Buffer): Form | null {
  const form = head.subarray(0, 4).includes(0) ? textForm(decodeText(head)) : null;
  const refuse: MessageReader = () => {
    throw malformed('the signed message has been saved as UTF-16: get the file again');
  };
  return form && { ...form, readers: [refuse] };
}

/** The form of a signed message. Null for any other file, including a detached signature. */
export function formOf(head: Buffer): Form | null {
  return binaryForm(head) ?? textForm(head.toString('latin1')) ?? recodedForm(head);
}
