// Reads S/MIME signed messages, opaque or in two parts: RFC 8551 section 3.5, and RFC 2046 section 5.1.1.
import { malformed, unsupported } from '../../errors.js';
import { readAttached } from './attached.js';
import { type MessageInput, readWith } from './input.js';
import { type MimeHeaders, readMimeHeaders } from './mime.js';
import type { MessageReader, Wrapping } from './reader.js';
import {
  Block,
  collectSignature,
  expectEnd,
  lineEndOf,
  nextFilledLine,
  noteOnHeaders,
  readBase64,
  refuseByteOrderMark,
  trimEnd,
} from './text.js';

/** MIME signs text with CRLF line ends, whatever it is stored with. `openssl cms -binary` signs it as it stands. */
export type LineEnds = 'canonical' | 'as-stored';

const SIGNATURE_TYPE = /^application\/(x-)?pkcs7-signature$/i;
/** What OpenSSL and mail programs write for a reader that knows no MIME. Any other text there could be anybody's. */
const STOCK_PREAMBLE =
  /^This is an? (S\/MIME signed|cryptographically signed|multi-?part) message( in MIME format)?\.?$/;

function requireBase64({ encoding }: MimeHeaders): void {
  if (encoding !== 'base64') throw unsupported('the signature in the S/MIME message is not in base64');
}

async function* readOpaque(input: MessageInput, headers: MimeHeaders): AsyncGenerator<Uint8Array, Wrapping> {
  requireBase64(headers);
  const wrapping = yield* readWith(readBase64(input), readAttached);
  await expectEnd(input);
  return wrapping;
}

/** Skips the text before the first delimiter, and returns that delimiter's line end. */
async function passPreamble(input: MessageInput, delimiter: string): Promise<string> {
  for (;;) {
    const line = await input.requireLine();
    const text = trimEnd(line);
    if (text === delimiter) return lineEndOf(line);
    if (text && !STOCK_PREAMBLE.test(text)) throw malformed('text that is not signed stands before the signed part');
  }
}

/** The line end before a delimiter belongs to the delimiter. */
async function* readSignedPart(input: MessageInput, delimiter: string, lineEnds: LineEnds): AsyncGenerator<Buffer> {
  const ownLineEnd = await passPreamble(input, delimiter);
  const block = new Block();
  for (let held = ''; ; ) {
    const line = await input.requireLine();
    if (line.startsWith(delimiter)) {
      if (trimEnd(line) !== delimiter) throw malformed('the S/MIME message has no signature after its first part');
      yield block.take();
      return;
    }
    const stored = line.slice(0, line.endsWith(ownLineEnd) ? -ownLineEnd.length : -1);
    const text = lineEnds === 'canonical' ? trimEnd(line, '\r\n') : stored;
    if (block.add(held + text)) yield block.take();
    held = lineEnds === 'canonical' ? '\r\n' : line.slice(text.length);
  }
}

async function* readTwoParts(
  input: MessageInput,
  { parameters }: MimeHeaders,
  lineEnds: LineEnds,
): AsyncGenerator<Uint8Array, Wrapping> {
  if (!SIGNATURE_TYPE.test(parameters.get('protocol') ?? ''))
    throw unsupported('the message is signed by another protocol than S/MIME');
  const boundary = parameters.get('boundary');
  if (!boundary) throw malformed('the S/MIME message names no boundary');
  yield* readSignedPart(input, `--${boundary}`, lineEnds);

  const headers = await readMimeHeaders(input);
  if (!SIGNATURE_TYPE.test(headers.type)) throw malformed('the S/MIME message has a second part that is not signed');
  requireBase64(headers);
  const [data] = await collectSignature(readBase64(input));
  if ((await nextFilledLine(input)) !== `--${boundary}--`)
    throw malformed('the S/MIME message does not end after its signature');
  await expectEnd(input);
  return { signatures: [{ format: 'x509', data }], notCovered: noteOnHeaders('the signature part', headers.others) };
}

export function smimeReader(lineEnds: LineEnds): MessageReader {
  return async function* (input) {
    await refuseByteOrderMark(input);
    const headers = await readMimeHeaders(input);
    const isOpaque = /^application\/(x-)?pkcs7-mime$/.test(headers.type);
    if (!isOpaque && headers.type !== 'multipart/signed') throw malformed('the message as a whole is not signed');
    const wrapping = yield* isOpaque ? readOpaque(input, headers) : readTwoParts(input, headers, lineEnds);
    return { ...wrapping, notCovered: [...noteOnHeaders('the mail', headers.others), ...wrapping.notCovered] };
  };
}
