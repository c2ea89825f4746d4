// Reads an envelope as it streams by: EnvelopedData (RFC 5652 section 6) or AuthEnvelopedData (RFC 5083).
import { EMPTY } from '../encoding/bytes.js';
import { type DerValue, derChildren, derOctets, derOidOf, TAG } from '../encoding/der.js';
import { KeysignError, malformed, unsupported } from '../errors.js';
import {
  type BerEnd,
  damaged,
  EXPLICIT,
  enter,
  isOver,
  leave,
  readOctets,
  takeWithin,
} from '../formats/enclosed/ber.js';
import type { MessageInput } from '../formats/enclosed/input.js';
import { attributeValues, CMS_OID } from '../formats/x509/cms.js';
import type { Authentication } from './ciphers.js';
import { KEY_AGREEMENT, parseKeyAgreement } from './key-agreement.js';
import { parseKeyTransport } from './key-transport.js';
import { ENCRYPTED_CONTENT, ENVELOPE_OID, FIELD_LIMIT, limitContent, limitRecipients } from './layout.js';
import type { EnvelopeRecipient } from './recipient.js';

const ORIGINATOR_INFO = 0xa0;
const ATTRIBUTES = { unprotected: 0xa1, authenticated: 0xa1, unauthenticated: 0xa2 };

/** All of an envelope but its content. */
export interface EnvelopeFields {
  readonly recipients: readonly EnvelopeRecipient[];
  /** The content's cipher. */
  readonly algorithm: DerValue;
  /** Null for EnvelopedData. */
  readonly authentication: Authentication | null;
}

function takeField(input: MessageInput): Promise<DerValue> {
  return takeWithin(input, FIELD_LIMIT, 'a field');
}

async function takeOptional(input: MessageInput, end: BerEnd, tag: number): Promise<DerValue | undefined> {
  return !(await isOver(input, end)) && (await input.peek(1))[0] === tag ? takeField(input) : undefined;
}

function notPlainData(): KeysignError {
  return unsupported('the envelope holds another kind of content than plain data');
}

/** Those who open it with a password, a shared key or the like are left out. */
function parseRecipients(infos: DerValue): EnvelopeRecipient[] {
  const recipients = derChildren(infos, TAG.set).flatMap((info) =>
    info.tag === TAG.sequence ? parseKeyTransport(info) : info.tag === KEY_AGREEMENT ? parseKeyAgreement(info) : [],
  );
  limitRecipients(recipients.length);
  if (recipients.length > 0) return recipients;
  throw unsupported(
    'the envelope is for no RSA or elliptic curve certificate',
    'if it is for a password or a shared key, open it with: openssl cms -decrypt',
  );
}

/** Yields the ciphertext, and returns its algorithm. */
async function* readContent(input: MessageInput): AsyncGenerator<Buffer, DerValue> {
  const end = await enter(input, TAG.sequence);
  if (derOidOf(await takeField(input)) !== CMS_OID.data) throw notPlainData();
  const algorithm = await takeField(input);
  if (await isOver(input, end)) throw unsupported('the envelope holds no content, which was sent apart from it');
  let length = 0;
  for await (const piece of readOctets(input, ENCRYPTED_CONTENT)) {
    length += piece.length;
    limitContent(length);
    yield piece;
  }
  await leave(input, end);
  return algorithm;
}

async function readAuthentication(input: MessageInput, end: BerEnd): Promise<Authentication> {
  const attributes = await takeOptional(input, end, ATTRIBUTES.authenticated);
  // The content's own type is not authenticated. A sender of any other type must repeat it here.
  if (attributeValues(attributes, CMS_OID.contentType).some((type) => derOidOf(type) !== CMS_OID.data))
    throw notPlainData();
  if (await isOver(input, end)) throw damaged();
  const tag = derOctets(await takeField(input));
  await takeOptional(input, end, ATTRIBUTES.unauthenticated);
  // The tag covers the attributes as a SET: RFC 5083 section 2.2.
  return { tag, associated: attributes ? Buffer.concat([Buffer.of(TAG.set), attributes.raw.subarray(1)]) : EMPTY };
}

/** Yields the ciphertext, and throws unless the whole input is one envelope. */
export async function* readEnvelope(input: MessageInput): AsyncGenerator<Uint8Array, EnvelopeFields> {
  const outer = await enter(input, TAG.sequence);
  const type = derOidOf(await takeField(input));
  if (type === CMS_OID.signedData)
    throw new KeysignError('malformed', 'it is signed, and not encrypted', 'to check it, run: keysign verify');
  if (type !== ENVELOPE_OID.plain && type !== ENVELOPE_OID.authenticated)
    throw unsupported('this CMS data is not an envelope');
  const wrapper = await enter(input, EXPLICIT);
  const end = await enter(input, TAG.sequence);
  // The version follows from the other fields.
  if ((await takeField(input)).tag !== TAG.integer) throw damaged();
  await takeOptional(input, end, ORIGINATOR_INFO);
  const recipients = parseRecipients(await takeField(input));
  const algorithm = yield* readContent(input);
  const authentication = type === ENVELOPE_OID.authenticated ? await readAuthentication(input, end) : null;
  if (!authentication) await takeOptional(input, end, ATTRIBUTES.unprotected);
  for (const each of [end, wrapper, outer]) await leave(input, each);
  if (!(await input.isAtEnd())) throw malformed('more data follows the envelope');
  return { recipients, algorithm, authentication };
}
