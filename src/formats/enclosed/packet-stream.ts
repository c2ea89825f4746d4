// OpenPGP packets of any size, one after another: RFC 9580 section 4.2.
import { isIgnorable, tagAtStart } from '../../encoding/packets.js';
import { KeysignError, malformed } from '../../errors.js';
import { refuseCrumbs } from '../../limits.js';
import type { MessageInput } from './input.js';

const MAX_PASSED_OVER = 32;

export interface StreamedPacket {
  readonly tag: number;
  /** It must be read to its end before the next packet is asked for. */
  readonly body: AsyncGenerator<Buffer>;
}

async function* readParts(input: MessageInput): AsyncGenerator<Buffer> {
  const start = input.position;
  let first = await input.byte();
  for (let count = 1; first >= 224 && first < 255; count++) {
    yield* input.stream(2 ** (first & 0x1f));
    refuseCrumbs(count, input.position - start, 'OpenPGP packets');
    first = await input.byte();
  }
  if (first === 255) yield* input.stream((await input.take(4)).readUInt32BE());
  else yield* input.stream(first < 192 ? first : ((first - 192) << 8) + (await input.byte()) + 192);
}

async function* readLegacyBody(input: MessageInput, form: number): AsyncGenerator<Buffer> {
  yield* input.stream(form === 3 ? Infinity : (await input.take(1 << form)).readUIntBE(0, 1 << form));
}

/** The next packet that is not ignorable; null at the end. Sets `seen.isPadded` if it skips any. */
export async function nextPacket(input: MessageInput, seen: { isPadded: boolean }): Promise<StreamedPacket | null> {
  for (let count = 0; count <= MAX_PASSED_OVER; count++) {
    if (await input.isAtEnd()) return null;
    const head = await input.take(1);
    const [tag, first] = [tagAtStart(head), head.readUInt8(0)];
    if (!tag) throw malformed('the signed message holds data that is no OpenPGP packet, and is not signed');
    const body = first & 0x40 ? readParts(input) : readLegacyBody(input, first & 3);
    if (!isIgnorable(tag)) return { tag, body };
    seen.isPadded = true;
    for await (const _ of body);
  }
  throw new KeysignError('limit', `the message has more than ${MAX_PASSED_OVER} padding packets in a row, the limit`);
}
