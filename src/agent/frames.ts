// The agent's wire format. A frame is a type byte, a 32-bit length and a body. Compiled fronts outlive an upgrade, so a
// type's meaning never changes.
import type { Socket } from 'node:net';
import { asBuffer } from '../encoding/bytes.js';
import type { Environment } from '../host/context.js';
import { MIB } from '../limits.js';

export const FRAME = {
  call: 0x43,
  direct: 0x44,
  heartbeat: 0x48,
  input: 0x49,
  message: 0x4d,
  result: 0x52,
  terminal: 0x54,
} as const;

const HEADER = 5;
export const MAX_FRAME: number = 16 * MIB;

export function encodeFrame(type: number, body: Uint8Array | string = ''): Buffer {
  const [header, data] = [Buffer.allocUnsafe(HEADER), asBuffer(body)];
  header.writeUInt8(type);
  header.writeUInt32BE(data.length, 1);
  return Buffer.concat([header, data]);
}

/** Calls back with each whole frame. One that is too long ends the connection. */
export function onFrames(socket: Socket, receive: (type: number, body: Buffer) => void): void {
  let chunks: Buffer[] = [];
  let [held, needed] = [0, HEADER];
  socket.on('data', (chunk: Buffer) => {
    chunks.push(chunk);
    held += chunk.length;
    while (held >= needed && !socket.destroyed) {
      const data = chunks.length === 1 && chunks[0] ? chunks[0] : Buffer.concat(chunks);
      const end = HEADER + data.readUInt32BE(1);
      const isWhole = data.length >= end;
      chunks = [isWhole ? data.subarray(end) : data].filter(({ length }) => length > 0);
      [held, needed] = isWhole ? [held - end, HEADER] : [held, end];
      if (end > HEADER + MAX_FRAME) socket.destroy();
      else if (isWhole) receive(data.readUInt8(0), data.subarray(HEADER, end));
    }
  });
}

/** Where git's settings are read: the caller's directory, and the variables that git gets. */
export interface CallerLocation {
  readonly cwd: string;
  readonly env: Environment;
}

/**
 * What keysign's own commands ask of the agent, as JSON. Secrets are in hex. `binding` is the SHA-256 of whatever the
 * secret opens, and is the name under which the agent holds it.
 */
export type AgentMessage =
  | { readonly ask: 'status' | 'stop' }
  | { readonly ask: 'recall'; readonly binding: string; readonly seconds: number; readonly once: boolean }
  | {
      readonly ask: 'keep';
      readonly binding: string;
      readonly seconds: number;
      readonly secret: string;
      readonly place?: CallerLocation;
    }
  | { readonly ask: 'drop' | 'give-back'; readonly binding: string };

export interface AgentStatus {
  readonly pid: number;
  readonly version: string;
  /** Calls that it answered, and calls that it left to run directly. */
  readonly calls: number;
  readonly direct: number;
  readonly secrets: number;
  /** The resident set size, in bytes. */
  readonly memory: number;
}

export interface AgentReply {
  readonly status?: AgentStatus;
  readonly secret?: string | undefined;
}
