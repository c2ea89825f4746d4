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

/** The controlling terminal, which can be reached even while git has redirected stdin and stderr. */
export interface Terminal {
  write(text: string): void;
  /** The path by which another session can open it; null if that cannot be told. */
  name(): Promise<string | null>;
  /** Reads a line with the echo off. Null when the user gives up. */
  askHidden(prompt: string, signal?: AbortSignal): Promise<Buffer | null>;
  /** Reads a line that shows as it is typed. Null at the end of input. */
  ask(prompt: string, signal?: AbortSignal): Promise<string | null>;
}

export interface Clock {
  /** In seconds since 1970. */
  now(): number;
  readonly utcOffset: UtcOffset;
}

/** A passphrase or PIN that the caller supplies, ahead of the environment and of any prompt. */
export interface GivenSecret {
  /** For messages: `--passphrase-fd`. */
  readonly origin: string;
  read(subject: string): Promise<Buffer>;
}

/** A passphrase or PIN, or a service's token. */
export type SecretKind = 'typed' | 'fetched';

/** Access to the one secret that the agent may hold for a key, under `keysign.cacheSeconds`. */
export interface Remembered {
  /**
   * Null if none is held. With `once`, no other call gets it until `giveBack`, so that a wrong PIN is sent only once.
   */
  recall(once: boolean): Promise<Buffer | null>;
  giveBack(): Promise<void>;
  /** Stores a secret, whose lifetime starts now. So call it only for one that has just been typed or fetched. */
  keep(secret: Buffer, kind?: SecretKind): Promise<void>;
  drop(): Promise<void>;
}

/** What an operation would risk: one try at the PIN of a device that locks after too many wrong ones. */
export interface Stake {
  /** For messages: `token "work"`. */
  readonly device: string;
  /** Whether it will want a secret, beyond one that the key name gives. */
  readonly needsSecret: 'yes' | 'perhaps' | 'no';
}

/** Bytes and text are compared by content. Any other object is compared by identity, and must never change. */
export type CacheInput = Uint8Array | string | object;

/**
 * Lets the agent reuse a pure result in later calls. `make` may depend on nothing but the inputs and the clock that it is
 * given, and its result must hold no secret. If `make` reads the time of day, its result is not cached.
 */
export type Cache = <T>(kind: string, inputs: () => readonly CacheInput[], make: (clock: Clock) => T) => T;

/**
 * Mutable state that calls through the agent share: those with the same `kind` and `name` get the same object, which
 * starts as `initial()`. The agent may drop a cell at any time, and never checks that its content is still true: that is
 * the caller's job. Neither the name nor the content may hold a secret.
 */
export type Cell = <T extends object>(kind: string, name: readonly (Uint8Array | string)[], initial: () => T) => T;

/**
 * What a call gets when it runs inside keysign's agent (agent/), which is a long-lived process that serves many
 * callers.
 */
export interface Resident {
  /**
   * Abandons the call, which the front then runs again in a process of its own. Call it before any PIN try is spent.
   */
  handBack(): never;
  /** Hands the call back unless the agent can read this path as the caller would. */
  vet(path: string): void;
  /** Runs git without blocking the agent, or gives its cached answer. Null when git is not installed. */
  git(context: Context, args: readonly string[]): Promise<ChildResult | null>;
  /** Computes a value once for this call, however many parts of the call ask for it by `name`. */
  once<T>(name: string, make: () => T): T;
  readonly cache: Cache;
  readonly cell: Cell;
  /** The caller's umask, if the front has sent it. */
  readonly umask: number | undefined;
}

export interface ChildResult {
  /** Null when a signal ended it. */
  readonly status: number | null;
  readonly stdout: Buffer;
  readonly stderr: string;
}

/**
 * Everything that one call knows of the outside world. Code outside host/ uses this and never `process`, so that the
 * same code can run in its own process, inside the agent and in the library.
 */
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
  /** Set only while the call runs inside the agent. */
  readonly resident?: Resident | undefined;
  /** The agent's slot for the secret that opens `key`. Null while `keysign.cacheSeconds` is 0. */
  readonly remembered?: ((context: Context, key: Uint8Array | string) => Promise<Remembered | null>) | undefined;
  /** Asked before opening a key would spend a PIN try. `doctor` uses it to say no. Default: yes. */
  readonly mayStake?: (stake: Stake) => boolean;
  /**
   * Set while a key is sought that is to decrypt, and so need not be able to sign. Where a name leads to several keys,
   * `isRecipient` tells whether the envelope names an X.509 certificate.
   */
  readonly decrypting?: { isRecipient(certificate: Uint8Array): boolean };
  /** Gives Node's thread pool a thread for each core, if it has not started yet. */
  readonly useAllCores?: () => void;
  /**
   * Holds Ctrl-C and its like, and any `further` signals, back until `work` has ended. `interrupted` tells `work` to
   * clean up and end soon.
   */
  shield<T>(work: (interrupted: AbortSignal) => Promise<T>, further?: readonly NodeJS.Signals[]): Promise<T>;
}
