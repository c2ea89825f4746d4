// The two requests of the SSH agent protocol (draft-ietf-sshm-ssh-agent) that signing needs.
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { EMPTY, uint32 } from '../../encoding/bytes.js';
import { SshReader, sshStrings } from '../../encoding/ssh-wire.js';
import { KeysignError, malformed } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { ATTENDED, type Wait, withDeadline } from '../../host/deadline.js';
import type { Spare } from '../../host/spare.js';
import { MIB } from '../../limits.js';
import { cannotReach, connectToAgent } from './connect.js';

const MESSAGE = { failure: 5, listRequest: 11, listAnswer: 12, signRequest: 13, signAnswer: 14 };
/** The failure messages of older agents. */
const OTHER_FAILURES = [30, 102];
const MAX_REPLY = 4 * MIB;

/** An agent that hangs up later than this may have asked a person, who is not to be asked twice. */
const UNATTENDED_MS = 500;

export interface AgentEntry {
  readonly blob: Buffer;
  readonly comment: string;
}

/** An agent's socket. With `spare`, the connection that has listed the keys is reused for the signature. */
export interface AgentLine {
  readonly path: string;
  readonly spare?: Spare<{ readonly socket: Socket }>;
}

/** The body of a reply of the expected type; null when the agent says no. */
function openReply(reply: Buffer, expected: number): SshReader | null {
  const reader = new SshReader(reply, 'its answer');
  const type = reader.uint8();
  if (type === MESSAGE.failure || OTHER_FAILURES.includes(type)) return null;
  if (type !== expected) throw malformed(`it answered with message type ${type}`);
  return reader;
}

export function parseListReply(reply: Buffer): AgentEntry[] {
  const reader = openReply(reply, MESSAGE.listAnswer);
  const entries: AgentEntry[] = [];
  for (let count = reader?.uint32() ?? 0; reader && count > 0; count--) {
    entries.push({ blob: reader.string(), comment: reader.string().toString() });
  }
  return entries;
}

export function parseSignReply(reply: Buffer): Buffer | null {
  return openReply(reply, MESSAGE.signAnswer)?.string() ?? null;
}

function ask(socket: Duplex, path: string, request: Buffer): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const fail = (text: string): void => reject(new KeysignError('agent', text));
    let received = EMPTY;
    socket.on('error', (error) => reject(cannotReach(path, error)));
    const hungUp = (): void => fail(`the ssh-agent at ${path} hung up before it answered`);
    function receive(chunk: Buffer): void {
      received = Buffer.concat([received, chunk]);
      const length = received.length < 4 ? 0 : received.readUInt32BE();
      if (length > MAX_REPLY) fail(`what listens at ${path} does not answer as an ssh-agent does`);
      else if (received.length >= 4 + length) {
        socket.off('close', hungUp).off('data', receive);
        resolve(received.subarray(4, 4 + length));
      }
    }
    socket.on('close', hungUp).on('data', receive);
    socket.write(sshStrings(request));
  });
}

/** Sends a request on a used connection. Null if the agent has hung up, as some do after one request. */
async function askAgain(socket: Duplex, path: string, request: Buffer): Promise<Buffer | null> {
  const start = performance.now();
  try {
    return await ask(socket, path, request);
  } catch (error) {
    if (!socket.destroyed || performance.now() - start > UNATTENDED_MS) throw error;
    return null;
  }
}

async function exchange(context: Context, line: AgentLine, request: Buffer, wait: Omit<Wait, 'on'>): Promise<Buffer> {
  const { path, spare } = line;
  const attempt = new AbortController();
  let socket: Duplex | undefined = spare?.take()?.socket;
  try {
    const reply = await withDeadline(context, { on: `the ssh-agent at ${path}`, ...wait }, async () => {
      const answer = socket && (await askAgain(socket, path, request));
      if (answer) return answer;
      socket = await connectToAgent(context, path, attempt.signal);
      return ask(socket, path, request);
    });
    // Only on Windows is the stream anything but a socket.
    if (spare && request[0] === MESSAGE.listRequest && context.platform !== 'win32')
      spare.leave({ socket: socket as Socket });
    else socket?.destroy();
    return reply;
  } catch (error) {
    attempt.abort();
    socket?.destroy();
    throw error;
  }
}

export async function listKeys(context: Context, line: AgentLine): Promise<AgentEntry[]> {
  const wait = {
    // A password manager's agent holds its list back until it has been unlocked.
    seconds: ATTENDED,
    notice: 'waiting for the ssh-agent: it may want to be unlocked, or its key may want a touch',
    hint: 'unlock the agent, or restart it',
  };
  return parseListReply(await exchange(context, line, Buffer.of(MESSAGE.listRequest), wait));
}

/** The signature blob; null when the agent refuses. */
export async function signWithAgent(
  context: Context,
  line: AgentLine,
  keyBlob: Buffer,
  data: Buffer,
  flags: number,
): Promise<Buffer | null> {
  const request = Buffer.concat([Buffer.of(MESSAGE.signRequest), sshStrings(keyBlob, data), uint32(flags)]);
  const wait = {
    seconds: ATTENDED,
    notice: 'waiting for the ssh-agent: the key may want a touch or a confirmation',
    hint: 'touch the key, or confirm its use',
  };
  return parseSignReply(await exchange(context, line, request, wait));
}
