// An envelope's outer forms: binary, bare base64, PEM (RFC 7468 section 9) and S/MIME (RFC 8551 section 3.2).
// Unlike around a signature, text around an envelope misleads nobody, so it may be saved or quoted more freely.
import { EMPTY } from '../encoding/bytes.js';
import { TAG } from '../encoding/der.js';
import { KeysignError, malformed, unsupported } from '../errors.js';
import { type MessageInput, readWith } from '../formats/enclosed/input.js';
import { nextFilledLine, readBase64 } from '../formats/enclosed/text.js';
import { MESSAGE_HEADERS_LIMIT } from '../limits.js';

export type EnvelopeForm = 'der' | 'pem' | 'smime';

/** OpenSSL's two, and gpgsm's. */
const BEGIN = /^\s*-----BEGIN (CMS|PKCS7|ENCRYPTED MESSAGE)-----$/;
/** How the identifier of every CMS content type starts. */
const PKCS_ARC = Buffer.from('2a864886f70d01', 'hex');
/** That start comes within so many bytes. */
const START_BYTES = 20;
const ENCODINGS: readonly (readonly [mark: string, encoding: string])[] = [
  ['efbbbf', 'utf-8'],
  ['fffe', 'utf-16le'],
  ['feff', 'utf-16be'],
];

function noEnvelope(head: string): KeysignError {
  if (head.includes('-----BEGIN PGP MESSAGE-----'))
    return unsupported('it is an OpenPGP message', 'to open it, run: gpg --decrypt');
  if (head === '') return malformed('it is empty');
  return new KeysignError(
    'malformed',
    'it is not a CMS envelope in DER, PEM or S/MIME',
    'for OpenPGP, run: gpg --decrypt',
  );
}

function isCms(start: Buffer): boolean {
  return start[0] === TAG.sequence && start.subarray(0, START_BYTES).includes(PKCS_ARC);
}

/**
 * Where a mail's body starts, or 0 if the text is no mail. Its headers are not read any further: mail programs label an
 * envelope in many ways (RFC 8551 section 3.10), and the body shows what it is.
 */
function bodyStart(head: string): number {
  const start = head.length - head.trimStart().length;
  const blank = /\n[ \t\r]*\n/.exec(head.slice(start));
  const end = blank ? start + blank.index + blank[0].length : 0;
  return /^content-type:/im.test(head.slice(0, end)) ? end : 0;
}

/** Skips to the next envelope's BEGIN line, and returns its label. */
async function nextLabel(input: MessageInput, giveUpAt: number): Promise<string | null> {
  while (input.position <= giveUpAt) {
    const line = await nextFilledLine(input);
    const label = line && BEGIN.exec(line)?.[1];
    if (label !== undefined) return label;
  }
  return null;
}

async function* readText(input: MessageInput): AsyncGenerator<Buffer> {
  const head = (await input.peek(MESSAGE_HEADERS_LIMIT.bytes)).toString('latin1');
  if (/^[ -~]+\r[ -~]+\r[^\n]*$/.test(head)) throw malformed('its lines end in a carriage return alone');
  const start = bodyStart(head);
  const body = head.slice(start, start + 4 * START_BYTES);
  if (isCms(Buffer.from(body, 'latin1'))) {
    input.skip(start);
    return yield* input.stream(Infinity);
  }
  if (isCms(Buffer.from(body, 'base64'))) {
    input.skip(start);
    yield* readBase64(input);
    if ((await nextFilledLine(input)) !== null) throw malformed('its base64 is damaged, or text follows it');
    return;
  }
  const label = head.includes('-----BEGIN ') && (await nextLabel(input, head.length));
  if (!label) throw noEnvelope(head);
  yield* readBase64(input);
  if ((await nextFilledLine(input)) !== `-----END ${label}-----`)
    throw malformed(`the ${label} block is damaged, or its END line is missing`);
  if (await nextLabel(input, Infinity)) throw malformed('a second envelope follows the first');
}

async function* recoded(input: MessageInput, encoding: string): AsyncGenerator<Buffer> {
  const decoder = new TextDecoder(encoding);
  for await (const chunk of input.stream(Infinity)) yield Buffer.from(decoder.decode(chunk, { stream: true }));
}

/** Yields the envelope's binary form, whichever form the input has. */
export async function* readAnyForm(input: MessageInput): AsyncGenerator<Uint8Array> {
  const head = await input.peek(START_BYTES);
  if (isCms(head)) return yield* input.stream(Infinity);
  const [, encoding] = ENCODINGS.find(([mark]) => head.toString('hex').startsWith(mark)) ?? [];
  yield* encoding ? readWith(recoded(input, encoding), readText) : readText(input);
}

const BYTES_IN_LINE = 48;
const WRAPPINGS = {
  pem: ['-----BEGIN CMS-----\n', '-----END CMS-----\n'],
  smime: [
    `MIME-Version: 1.0
Content-Disposition: attachment; filename="smime.p7m"
Content-Type: application/pkcs7-mime; smime-type=authEnveloped-data; name="smime.p7m"
Content-Transfer-Encoding: base64

`,
    '',
  ],
} as const;

function base64Lines(data: Buffer): string {
  return data.toString('base64').replace(/.{1,64}/g, '$&\n');
}

export async function* wrapInForm(form: EnvelopeForm, envelope: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  if (form === 'der') return yield* envelope;
  const [before, after] = WRAPPINGS[form];
  yield Buffer.from(before);
  let rest = EMPTY;
  for await (const chunk of envelope) {
    const data = Buffer.concat([rest, chunk]);
    const whole = data.length - (data.length % BYTES_IN_LINE);
    yield Buffer.from(base64Lines(data.subarray(0, whole)), 'latin1');
    rest = data.subarray(whole);
  }
  yield Buffer.from(base64Lines(rest) + after);
}
