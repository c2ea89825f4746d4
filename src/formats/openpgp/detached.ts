// Detached OpenPGP signatures: RFC 9580 section 10.4.
import type { KeyPacket } from '../../crypto/openpgp/key.js';
import {
  parseSignaturePacket,
  SIGNATURE_TYPE,
  type SignaturePacket,
  startSignatureCheck,
} from '../../crypto/openpgp/signature.js';
import type { Checker, SignatureCheck } from '../../crypto/verifier.js';
import { asBuffer } from '../../encoding/bytes.js';
import { PACKET, parsePackets } from '../../encoding/packets.js';
import { malformed } from '../../errors.js';

export const OPENPGP_LABEL = 'PGP SIGNATURE';

/** Anything but signatures is refused: a message that carries its own data would verify for any payload. */
export function splitDetached(data: Buffer): Buffer[] {
  return parsePackets(data).map(({ tag, body }) => {
    if (tag !== PACKET.signature) throw malformed('this OpenPGP data is not a detached signature');
    return body;
  });
}

export interface DataSignature extends SignaturePacket {
  /** Set inside a message whose content gpg hashes as it stands, line ends and all, even for a signature over text. */
  readonly coversEveryByte?: boolean;
}

/** Whether the data's line ends may differ from those that were signed. */
export function ignoresLineEnds({ type, coversEveryByte }: DataSignature): boolean {
  return type === SIGNATURE_TYPE.text && !coversEveryByte;
}

export function parseDetached(body: Buffer): SignaturePacket {
  const signature = parseSignaturePacket(body);
  if (signature.type > SIGNATURE_TYPE.text) throw malformed('this OpenPGP signature is about a key, not about data');
  return signature;
}

const CARRIAGE_RETURNS = Buffer.alloc(4096, 0x0d);

/** Text mode signs the data with CRLF line ends. As in gpg, carriage returns at the end of a line are no part of it. */
function inTextMode<Later>(check: SignatureCheck<Later>): SignatureCheck<Later> {
  // Carriage returns that may yet prove to be inside a line.
  let held = 0;
  function take(line: Buffer): void {
    let end = line.length;
    while (line[end - 1] === 0x0d) end--;
    while (end > 0 && held > 0) {
      const some = CARRIAGE_RETURNS.subarray(0, held);
      check.update(some);
      held -= some.length;
    }
    check.update(line.subarray(0, end));
    held += line.length - end;
  }
  const lineEnd = Buffer.from('\r\n');
  return {
    update(chunk) {
      let rest = asBuffer(chunk);
      for (let end = rest.indexOf(0x0a); end >= 0; end = rest.indexOf(0x0a)) {
        take(rest.subarray(0, end));
        held = 0;
        check.update(lineEnd);
        rest = rest.subarray(end + 1);
      }
      take(rest);
    },
    matches: () => check.matches(),
  };
}

export function startDetachedCheck<Later = never>(
  signature: DataSignature,
  key: KeyPacket,
  checker?: Pick<Checker<Later>, 'createVerifier'>,
): SignatureCheck<Later> {
  const check = startSignatureCheck(signature, key, checker);
  return ignoresLineEnds(signature) ? inTextMode(check) : check;
}
