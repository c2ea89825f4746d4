// Reads CMS signed data that holds its content, in DER or BER: RFC 5652 sections 5.1 and 5.2.
import { DerValue, der, derOid, derOidOf, derSequence, TAG } from '../../encoding/der.js';
import { malformed, tryParse, unsupported } from '../../errors.js';
import { overLimit, SIGNATURE_LIMIT } from '../../limits.js';
import { CMS_OID } from '../x509/cms.js';
import { type BerEnd, damaged, EXPLICIT, enter, isOver, leave, parseHeader, readOctets, takeWithin } from './ber.js';
import type { MessageInput } from './input.js';
import type { Wrapping } from './reader.js';

/** The fields after the content: certificates, CRLs and signers. */
const MAX_LAST_FIELDS = 3;

/** Whether this is the start of CMS signed data that includes its content. */
export function startsAttached(head: Buffer): boolean {
  let offset = 0;
  const enter = (tag: number): BerEnd => {
    const header = parseHeader(head.subarray(offset));
    if (header.tag !== tag) throw damaged();
    offset += header.size;
    return header.length === null ? null : offset + header.length;
  };
  const pass = (): DerValue => {
    const value = new DerValue(head, offset, head.length);
    offset = value.end;
    return value;
  };
  return Boolean(
    tryParse(() => {
      enter(TAG.sequence);
      if (derOidOf(pass()) !== CMS_OID.signedData) return false;
      enter(EXPLICIT);
      enter(TAG.sequence);
      pass();
      pass();
      const end = enter(TAG.sequence);
      pass();
      return offset !== end && head[offset] === EXPLICIT;
    }),
  );
}

function takeValue(input: MessageInput): Promise<DerValue> {
  return takeWithin(input, SIGNATURE_LIMIT, 'the signature');
}

async function* readContent(input: MessageInput): AsyncGenerator<Buffer> {
  const info = await enter(input, TAG.sequence);
  if (derOidOf(await takeValue(input)) !== CMS_OID.data)
    throw unsupported('the CMS message holds another kind of content than plain data');
  if (await isOver(input, info)) throw malformed('the CMS data is a detached signature, and holds no content');
  const content = await enter(input, EXPLICIT);
  yield* readOctets(input);
  await leave(input, content);
  await leave(input, info);
}

export async function* readAttached(input: MessageInput): AsyncGenerator<Uint8Array, Wrapping> {
  const outer = await enter(input, TAG.sequence);
  if (derOidOf(await takeValue(input)) !== CMS_OID.signedData) throw malformed('this CMS data is not a signature');
  const wrapper = await enter(input, EXPLICIT);
  const signedData = await enter(input, TAG.sequence);
  const [version, hashes] = [await takeValue(input), await takeValue(input)];
  yield* readContent(input);
  const last: Buffer[] = [];
  while (last.length < MAX_LAST_FIELDS && !(await isOver(input, signedData))) last.push((await takeValue(input)).raw);
  for (const end of [signedData, wrapper, outer]) await leave(input, end);
  if (!(await input.isAtEnd())) throw malformed('a second message, or data that is not signed, follows the message');

  const detached = derSequence(version.raw, hashes.raw, derSequence(derOid(CMS_OID.data)), ...last);
  const data = derSequence(derOid(CMS_OID.signedData), der(EXPLICIT, detached));
  if (data.length > SIGNATURE_LIMIT.bytes) throw overLimit('the signature', SIGNATURE_LIMIT);
  return { signatures: [{ format: 'x509', data }], notCovered: [] };
}
