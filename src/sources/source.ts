// What the rest of the program may ask of a source, the place where a private half lives. Each part is optional, as no
// source does it all. A source's own source.ts is loaded on every call, so its work belongs behind an import().
import type { Challenge, Evidence } from '../crypto/evidence.js';
import type { KeyPacket } from '../crypto/openpgp/key.js';
import type { SigningKey } from '../crypto/openpgp/selection.js';
import type { PublicKey } from '../crypto/public-key.js';
import type { Signer } from '../crypto/signer.js';
import type { ArmorBlock } from '../encoding/armor.js';
import type { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { Context } from '../host/context.js';
import type { NewKey, NewKeyRequest } from './generation.js';
import type { Holding, KeyOrigin, Opened, WantedKey } from './holding.js';

/** Keys of the certificates in the GnuPG home. */
export type Among = readonly KeyPacket[] | 'all';

export interface Source {
  /** The word for it in `key list`. */
  readonly kind: string;
  /**
   * What opening one of its names reaches. Anything but `files` is never opened to verify, and no device in the agent.
   * The other costs differ from key to key: a prompt is told by the `Holding`, and a counted try by its `Stake`.
   */
  readonly reaches: 'files' | 'device' | 'network';
  readonly names?: Names;
  readonly search?: Search;
  /** Set where its keys' names are too long to choose by. A menu then says "FINGERPRINT in the ssh-agent". */
  readonly title?: string;
  /** For a key file that only stands for a key that lives here. Null for a file of any other kind. */
  readKeyFile?(context: Context, file: KeyFile): Promise<Holding> | null;
  /** Such a file may have this where its public half has `.pub`. */
  readonly keyFileSuffix?: string;
  /** Its keys that are within reach without a name. It asks for no secret. */
  list?(lookup: Lookup): Promise<SourceListing[]>;
  generate?(lookup: Lookup, target: ParsedName, request: NewKeyRequest): Promise<NewKey>;
  readonly attest?: Attest;
  /** The key that signs as SSH when none is named. */
  defaultSshKey?(context: Context): Promise<Signer>;
  /** The private halves that it keeps for the GnuPG home. If it cannot list them, it is asked about those `among`. */
  homeKeys?(context: Context, among: Among): Promise<HomeKeys>;
  /** One of those without asking for them, if the agent's last call has just signed with it. */
  homeKeyAgain?(context: Context, best: WantedKey): Promise<Signer | null>;
}

/** A key name that has been read. */
export interface ParsedName {
  /** It means the same from any directory. */
  readonly text: string;
  readonly path?: string;
  /** The OpenPGP key that a `#` at its end picks. */
  readonly keyId?: string | null;
}

/** Makes a path absolute. */
export type ResolvePath = (path: string) => Promise<string>;

export interface Names {
  /** Whether the text is one of its names, well-formed or not. */
  includes(text: string): boolean;
  /** Without it, the text is the name. */
  parse?(context: Context, text: string, resolve: ResolvePath | undefined): ParsedName | Promise<ParsedName>;
  /** Other names are refused where they look like a key's content, since errors quote them. */
  readonly areNeverQuoted?: boolean;
  /** With this too, its errors must never quote a name. */
  readonly secret?: SecretInName;
  /** It asks for no secret. A name that was read `fromFile` may be a checkout's, and must not pick code or a host. */
  open(lookup: Lookup, name: ParsedName, fromFile: boolean): Promise<Opened | Content>;
  /** Replaces `open` in a search among several sources. `wanted` is null when any key will do. */
  openInSearch?(
    lookup: Lookup,
    name: ParsedName,
    fromFile: boolean,
    wanted: readonly PublicKey[] | null,
  ): Promise<Opened>;
  /** For a name that may fit several keys. */
  list?(lookup: Lookup, name: ParsedName): Promise<SourceListing[]>;
}

/** For names that can carry a secret, as `ATTRIBUTE=SECRET`. */
export interface SecretInName {
  readonly attribute: string;
  /** For messages: what the secret is called, and how such a name starts. */
  readonly noun: string;
  readonly prefix: string;
  /** The name without the secret, and otherwise as it was written. */
  remove(text: string): string;
}

/** Bytes that are still to be told apart: a key of any kind, or another key name. */
export interface Content {
  readonly data: Buffer;
  readonly origin: KeyOrigin;
  readonly keyId: string | null;
}

export interface KeyFile {
  readonly privateKey: ArmorBlock;
  readonly blocks: readonly ArmorBlock[];
  readonly origin: KeyOrigin;
}

/** For a source whose device can show that a key was made inside it. It spends no try that signing would not. */
export interface Attest {
  /** For one of its names. */
  named?(lookup: Lookup, name: ParsedName, fromFile: boolean, request: EvidenceRequest): Promise<Evidence>;
  /** For one of its key files. Null for a file of any other kind. */
  keyFile?(context: Context, file: KeyFile, request: EvidenceRequest): Promise<Evidence> | null;
}

export interface EvidenceRequest {
  readonly challenge: Challenge | null;
  /** As DER: the device's own certificate and those above it, where the device does not store them. */
  readonly certificates: readonly Buffer[];
}

/** For a source whose keys are found by their public halves. */
export interface Search {
  /** Its turn, before or after the key file beside the public half and those in `keysign.key`. */
  readonly turn: 'before-files' | 'after-files';
  /** The first wanted key that it has. */
  find(context: Context, wanted: readonly WantedKey[]): Promise<Signer | Miss>;
}

export interface Miss {
  /** Why the source could not be asked. */
  readonly faults: readonly string[];
  /** The error for a key that is found nowhere, from a source in which the user would have expected it. */
  explain?(missing: MissingKey): KeysignError;
}

export interface MissingKey {
  /** "SHA256:…, named by user.signingKey" */
  readonly subject: string;
  /** Where its private key file would be. */
  readonly path: string | undefined;
  /** What the other steps of the search saw. */
  readonly notes: readonly string[];
}

export interface HomeKeys {
  /** `card` is the serial number of the card that a key is on. */
  readonly keys: readonly { readonly publicKey: PublicKey; readonly card: string | null }[];
  /** The first wanted key that can sign now. */
  find(wanted: readonly WantedKey[]): Promise<Signer | null>;
}

export type SourceListing =
  | { readonly name: string; readonly key: PublicKey; readonly comment?: string }
  /** A file that may or may not hold a key. */
  | { readonly name: string; readonly content: Content }
  /** Each goes by its certificate's fingerprint. */
  | { readonly certified: readonly SigningKey[] }
  | { readonly name: string | null; readonly fault: KeysignError };
