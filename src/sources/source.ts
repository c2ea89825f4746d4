// The interface of a source: a place where a private key lives, such as a file, an agent, a token or a cloud service.
// table.ts lists the sources, and keys/ calls them. Most members are optional, as no source does everything. Each
// source's own source.ts is loaded on every call, so its real work belongs behind an import().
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

/** The keys that a caller of `homeKeys` cares about: these, or those of every certificate in the GnuPG home. */
export type KeysOfInterest = readonly KeyPacket[] | 'all';

export interface Source {
  /** The source's name in the output of `key list`. */
  readonly kind: string;
  /**
   * What opening one of its key names touches. Verifying opens only `files`, and the agent hands back a call that needs
   * a `device`. Other costs differ from key to key: `Holding.prompts` tells of a prompt, and `Stake` of a counted try.
   */
  readonly reaches: 'files' | 'device' | 'network';
  /** Set if the user can name its keys. */
  readonly names?: Names;
  /** Set if it can be asked for the private half of a given public key. */
  readonly search?: Search;
  /** Set if its key names are too long for a menu, which then says "FINGERPRINT in the ssh-agent". */
  readonly title?: string;
  /**
   * Reads a key file that only refers to a key in this source, such as a FIDO or TPM key's. Null for any other file.
   */
  readKeyFile?(context: Context, file: KeyFile): Promise<Holding> | null;
  /** The ending that such a file may have in place of its public half's `.pub`, such as `.tpm`. */
  readonly keyFileSuffix?: string;
  /** The keys that it can find without being given a name, for `key list`. It asks for no secret. */
  list?(lookup: Lookup): Promise<SourceListing[]>;
  generate?(lookup: Lookup, target: ParsedName, request: NewKeyRequest): Promise<NewKey>;
  readonly attest?: Attest;
  /** The key that signs as SSH when none is named. */
  defaultSshKey?(context: Context): Promise<Signer>;
  /**
   * The private keys that it holds for the GnuPG home. If it cannot list them, it looks up each of those in `among`.
   */
  homeKeys?(context: Context, among: KeysOfInterest): Promise<HomeKeys>;
  /**
   * A shortcut past `homeKeys`: the signer for `best`, if the agent's previous call has just signed with it. Else null.
   */
  homeKeyAgain?(context: Context, best: WantedKey): Promise<Signer | null>;
}

/** A key name after parsing. */
export interface ParsedName {
  /** The name in a form that means the same key from any working directory. */
  readonly text: string;
  readonly path?: string;
  /** The OpenPGP key that a `#` at its end picks. */
  readonly keyId?: string | null;
}

/** Makes a path absolute. */
export type ResolvePath = (path: string) => Promise<string>;

/** How a source recognises, parses and opens its key names. */
export interface Names {
  /** Whether the text is meant for this source, well-formed or not. */
  includes(text: string): boolean;
  /** Default: the name is the text as it was given. */
  parse?(context: Context, text: string, resolve: ResolvePath | undefined): ParsedName | Promise<ParsedName>;
  /** Set if its errors never quote a name. Otherwise a name that looks like a pasted private key is refused. */
  readonly areNeverQuoted?: boolean;
  /** Set if a name can carry a secret. Its errors must then never quote a name. */
  readonly secret?: SecretInName;
  /**
   * Finds out what the name holds, without asking for a secret. `fromFile` means that the name was read from a file.
   * That file may come from a checkout, so the name must not choose a module to load or a host to contact.
   */
  open(lookup: Lookup, name: ParsedName, fromFile: boolean): Promise<Opened | Content>;
  /** Replaces `open` in a search among several sources. `wanted` is null when any key will do. */
  openInSearch?(
    lookup: Lookup,
    name: ParsedName,
    fromFile: boolean,
    wanted: readonly PublicKey[] | null,
  ): Promise<Opened>;
  /** Lists the keys that a name matches, for a source whose names can match several. */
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

/** The bytes of a file or variable, not yet recognised. They may be a key of any kind, or another key name. */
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

/** Fetches a device's evidence that a key was made inside it. This spends no try that signing would not. */
export interface Attest {
  /** For a key that is given by one of the source's names. */
  named?(lookup: Lookup, name: ParsedName, fromFile: boolean, request: EvidenceRequest): Promise<Evidence>;
  /** For a key that is given by one of the source's key files. Null for any other file. */
  keyFile?(context: Context, file: KeyFile, request: EvidenceRequest): Promise<Evidence> | null;
}

export interface EvidenceRequest {
  readonly challenge: Challenge | null;
  /** As DER: the device's own certificate and those above it, where the device does not store them. */
  readonly certificates: readonly Buffer[];
}

/** Finds a private key by its public half. keys/private-half.ts asks the sources in turn. */
export interface Search {
  /** Whether it is asked before or after the key files: the one beside the `.pub`, and those in `keysign.key`. */
  readonly turn: 'before-files' | 'after-files';
  /** The signer for the first wanted key that it has. */
  find(context: Context, wanted: readonly WantedKey[]): Promise<Signer | Miss>;
}

/** The answer of a source that has none of the wanted keys. */
export interface Miss {
  /** Why the source could not be asked. */
  readonly faults: readonly string[];
  /**
   * Set by a source in which the user would expect the key. It words the error if no other source has the key either.
   */
  explain?(missing: MissingKey): KeysignError;
}

export interface MissingKey {
  /** "SHA256:…, named by user.signingKey" */
  readonly subject: string;
  /** Where the private key file would be, if the public half came from a `.pub`. */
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
  /** OpenPGP keys, each of which is listed under its certificate's fingerprint. */
  | { readonly certified: readonly SigningKey[] }
  | { readonly name: string | null; readonly fault: KeysignError };
