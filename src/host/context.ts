import type { UtcOffset } from '../encoding/time.js';

export type Environment = Readonly<Record<string, string | undefined>>;

export const STDIN = 0;
export const STDOUT = 1;
export const STDERR = 2;

/** The caller's file descriptors. */
export interface Streams {
  /** A chunk is valid only until the next one is asked for. */
  read(fd: number): AsyncIterable<Uint8Array>;
  write(fd: number, data: Uint8Array | string): void;
  isTerminal(fd: number): boolean;
}

/** The terminal device itself, which is still there while git holds stdin and stderr. */
export interface Terminal {
  write(text: string): void;
  /** The path by which another session can open it; null if that cannot be told. */
  name(): string | null;
  /** Reads a line with the echo off. Null when the user gives up. */
  askHidden(prompt: string, signal?: AbortSignal): Promise<Buffer | null>;
}

export interface Clock {
  now(): number;
  readonly utcOffset: UtcOffset;
}

/** A passphrase or PIN that the caller supplies, ahead of the environment and of any prompt. */
export interface GivenSecret {
  /** For messages: `--passphrase-fd`. */
  readonly origin: string;
  read(subject: string): Promise<Buffer>;
}

/** All that one call knows of the world outside. No other module touches `process`. */
export interface Context {
  readonly args: readonly string[];
  readonly env: Environment;
  readonly cwd: string;
  readonly platform: NodeJS.Platform;
  /** The command that starts keysign again: Node, then the script. */
  readonly self: readonly [node: string, script: string];
  readonly streams: Streams;
  readonly clock: Clock;
  /** Null when there is none. */
  terminal(): Terminal | null;
  /** False forbids every kind of prompt. */
  readonly mayPrompt: boolean;
  /** gpg's loopback mode: keysign asks for gpg-agent's secrets itself, in place of the agent's pinentry. */
  readonly ownPrompt?: boolean;
  readonly secret?: GivenSecret | undefined;
  /** Variables known to hold a key, which children must not inherit. It grows as key names are read. */
  readonly secretVariables: Set<string>;
  readonly signal?: AbortSignal | undefined;
  /** Holds Ctrl-C and its like back until `work` has ended. The signal tells `work` to clean up and end soon. */
  shield<T>(work: (interrupted: AbortSignal) => Promise<T>): Promise<T>;
}
