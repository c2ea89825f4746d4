// Writes clear-signed text: RFC 9580 section 7.
import { HASH_IDS, SIGNATURE_TYPE } from '../../crypto/openpgp/signature.js';
import type { Signer } from '../../crypto/signer.js';
import { KeysignError } from '../../errors.js';
import { collect, type Payload } from '../../host/payload.js';
import { CLEAR_TEXT_LIMIT } from '../../limits.js';
import { lineEndOf, trimEnd } from '../enclosed/text.js';
import type { NewSignature, SigningParameters } from '../signature.js';
import { BEGIN_CLEARTEXT, hashHeaderName } from './cleartext.js';
import { signAsOpenPgp } from './sign-data.js';

/** gpg verifies no text with a longer line. */
const MAX_LINE_BYTES = 19_993;

function unfit(what: string): KeysignError {
  return new KeysignError('usage', `${what}, so it cannot be clear-signed`, 'make a detached signature of it instead');
}

/** Splits the text into lines that each have a line end. Even an empty text has one line. */
function splitLines(text: string): string[] {
  // gpg drops a zero byte at the end of a line, and other programs do not.
  if (text.includes('\0')) throw unfit('the data has a zero byte, and is not text');
  const lines = (text.endsWith('\n') ? text : `${text}\n`).split(/(?<=\n)/);
  const long = lines.findIndex((line) => line.length > MAX_LINE_BYTES);
  if (long >= 0) throw unfit(`line ${long + 1} is longer than the ${MAX_LINE_BYTES} bytes that gpg reads`);
  return lines;
}

export interface ClearSigned extends NewSignature {
  /** The text with its signature. */
  readonly message: Buffer;
}

/** Blanks at the ends of lines cannot be signed, so they are left out of the message too. */
export async function clearSign(payload: Payload, signer: Signer, options: SigningParameters): Promise<ClearSigned> {
  const lines = splitLines((await collect(payload, CLEAR_TEXT_LIMIT, 'the text')).toString('latin1'));
  const signed = Buffer.from(lines.map((line) => trimEnd(line)).join('\r\n'), 'latin1');
  const signature = await signAsOpenPgp(signed, signer, options, SIGNATURE_TYPE.text);
  // Version 6 does without the header, and gpg needs it for the others.
  const hash = signature.packet.version < 6 && HASH_IDS.get(signature.packet.hashId);
  const header = hash ? `Hash: ${hashHeaderName(hash)}\n` : '';
  // Mail programs would change a line that starts with "From ".
  const escaped = lines.map((line) => (/^(-|From )/.test(line) ? '- ' : '') + trimEnd(line) + lineEndOf(line));
  const message = `${BEGIN_CLEARTEXT}\n${header}\n${escaped.join('')}${signature.armored}`;
  return { ...signature, message: Buffer.from(message, 'latin1') };
}
