// The framing of the SSH agent protocol: a 32-bit length, and a message. Neither direction lets a client hold memory
// without bound or for long.
import type { Socket } from 'node:net';
import { EMPTY } from '../../encoding/bytes.js';
import { sshStrings } from '../../encoding/ssh-wire.js';
import { KeysignError, malformed } from '../../errors.js';
import { KIB, type Limit, overLimit } from '../../limits.js';

const HEADER = 4;
/** A request names its key in full, and that may be a certificate. */
const REQUEST_LIMIT: Limit = { bytes: 64 * KIB, of: 'a request to a shared key' };

function hangUpAfter(socket: Socket, seconds: number, what: string): NodeJS.Timeout {
  return setTimeout(() => socket.destroy(new KeysignError('timeout', `${what} within ${seconds} s`)), seconds * 1000);
}

/**
 * The client's requests. The socket is not read further until the caller asks for the next. It throws, and hangs up,
 * if a request is too large, is cut short, or is not whole `seconds` after it began.
 */
export async function* requestsFrom(socket: Socket, seconds: number): AsyncGenerator<Buffer> {
  let held = EMPTY;
  let deadline: NodeJS.Timeout | undefined;
  try {
    for await (const chunk of socket) {
      held = Buffer.concat([held, chunk]);
      while (held.length >= HEADER) {
        const length = held.readUInt32BE();
        if (length > REQUEST_LIMIT.bytes) throw overLimit('the request', REQUEST_LIMIT);
        if (held.length < HEADER + length) break;
        clearTimeout(deadline);
        deadline = undefined;
        yield held.subarray(HEADER, HEADER + length);
        held = held.subarray(HEADER + length);
      }
      if (held.length > 0) deadline ??= hangUpAfter(socket, seconds, 'the request was not complete');
    }
    if (held.length > 0) throw malformed('the request is cut short');
  } finally {
    clearTimeout(deadline);
  }
}

/** Settles once the system has taken the reply, so that no more than one ever waits for a client that does not read. */
export async function sendReply(socket: Socket, reply: Buffer, seconds: number): Promise<void> {
  const deadline = hangUpAfter(socket, seconds, 'the client did not read its replies');
  const error = await new Promise((resolve) => socket.write(sshStrings(reply), resolve));
  clearTimeout(deadline);
  if (socket.errored ?? error) throw socket.errored ?? error;
}
