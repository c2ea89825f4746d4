// The TPM's commands (part 3 of the TPM 2.0 Library specification), and how each is authorized.
import { digestInfo, HASHES, type HashName } from '../../crypto/algorithms.js';
import { digestOf } from '../../crypto/digest.js';
import type { TpmCredential } from '../../crypto/tpm/credential.js';
import { sealSeed } from '../../crypto/tpm/secrets.js';
import {
  AES_128_CFB,
  ALG,
  ATTRIBUTE,
  HANDLE,
  idOf,
  isPersistent,
  OLD_STORAGE_KEY,
  type PublicArea,
  parsePublicArea,
  STORAGE_KEY,
  signsByDecrypting,
  sized,
  TPM_HASHES,
  TpmReader,
  template,
  words,
} from '../../crypto/tpm/structures.js';
import { joinSignature, signatureLength } from '../../crypto/verifier.js';
import { EMPTY, uint16, uint32 } from '../../encoding/bytes.js';
import { KeysignError, malformed } from '../../errors.js';
import type { Context } from '../../host/context.js';
import type { TpmKeyFile } from './key-file.js';
import { Link } from './link.js';
import type { TpmPolicy } from './policy.js';
import { COMMAND, explainCode, isAbsent, isForeign, isOtherPcrValue } from './replies.js';
import { newNonce, type SecretParameter, TpmSession } from './session.js';

const CAPABILITY_PROPERTIES = 6;
const PROPERTY = { permanent: 0x200, lockoutCounter: 0x20e, maxAuthFail: 0x20f };
const PERMANENT = { ownerAuthSet: 0x1, endorsementAuthSet: 0x2, inLockout: 0x200 };
const NO_TICKET = Buffer.concat([uint16(0x8024), uint32(HANDLE.null), sized()]);
const EMPTY_PASSWORD = Buffer.concat([uint32(HANDLE.password), sized(), Buffer.of(0), sized()]);
const INDEX = { ownAuthReads: 0x40000, noDa: 0x2000000, written: 0x20000000 };
/** No TPM's buffer for an index is smaller. */
const INDEX_PIECE_BYTES = 512;
const SESSION_TYPE = { hmac: 0, policy: 1 };

export interface TpmState {
  /** The hierarchies that have a password. */
  readonly protectedHierarchies: readonly number[];
  readonly lockedOut: boolean;
  readonly failures: number;
  readonly triesLeft: number;
}

export interface TpmObject {
  readonly handle: number;
  readonly area: PublicArea;
}

interface Authorization {
  readonly name: Buffer;
  readonly password: Buffer;
  /** Set when the first parameter of the command, or of its reply, holds a secret. */
  readonly encrypt?: SecretParameter | null;
  readonly policySession?: TpmSession | null;
  /** The session area for a command's second handle, where that needs one too. */
  readonly second?: Buffer;
}

export type KeyAuthorization = Pick<Authorization, 'password' | 'policySession'>;

interface CommandResult {
  readonly handle: number;
  readonly result: TpmReader;
}

/** A password that is longer than the object's name hash stands as its digest, as in the TSS. */
function fitPassword(password: Buffer, hash: HashName): Buffer {
  return password.length > HASHES[hash].bytes ? digestOf(hash, password) : password;
}

/** EMSA-PKCS1-v1_5: RFC 8017 section 9.2. */
function paddedDigest(hash: HashName, digest: Buffer, length: number): Buffer {
  const info = digestInfo(hash, digest);
  if (length < info.length + 11) throw new KeysignError('key-unusable', `the RSA key is too short for ${hash}`);
  return Buffer.concat([Buffer.of(0, 1), Buffer.alloc(length - info.length - 3, 0xff), Buffer.of(0), info]);
}

export class Tpm {
  readonly #link: Link;
  #session: TpmSession | undefined;
  /** A storage key that is loaded anyway, and so saves making one to salt the session with. */
  #storageKey: TpmObject | undefined;

  private constructor(link: Link) {
    this.#link = link;
  }

  /** Runs `work` on one connection. Ask for any password beforehand, and not inside `work`. */
  static use<T>(context: Context, work: (tpm: Tpm) => Promise<T>): Promise<T> {
    return Link.use(context, (link) => work(new Tpm(link)));
  }

  /** Null for a TPM error that the caller `expects`. */
  async #attempt(
    code: number,
    handles: number[],
    parts: Buffer[],
    authorization: Authorization | undefined,
    expects: (command: number, code: number) => boolean,
  ): Promise<CommandResult | null> {
    const parameters = Buffer.concat(parts);
    const { name = EMPTY, password = EMPTY, encrypt = null, policySession, second = EMPTY } = authorization ?? {};
    const session = policySession ?? (password.length > 0 || encrypt ? await this.#hmacSession() : null);
    const proof = session?.authorize(code, name, password, parameters, encrypt);
    const area = authorization ? Buffer.concat([proof?.area ?? EMPTY_PASSWORD, second]) : null;
    const reply = await this.#link.send(code, handles, area, proof?.parameters ?? parameters);
    if (expects(code, reply.code)) return null;
    if (reply.code !== 0) throw explainCode(code, reply.code, handles[0] ?? 0);
    const result = proof?.accept(reply.sessions, reply.parameters) ?? reply.parameters;
    return { handle: reply.handle ?? 0, result: new TpmReader(result, 'its reply') };
  }

  async #run(code: number, handles: number[], parts: Buffer[], authorization?: Authorization): Promise<CommandResult> {
    return (await this.#attempt(code, handles, parts, authorization, () => false)) as CommandResult;
  }

  async #startSession(type: number, hash: HashName, saltKey: TpmObject | null): Promise<TpmSession> {
    const { seed: salt, sealed } = saltKey ? sealSeed(saltKey.area, 'SECRET') : { seed: EMPTY, sealed: EMPTY };
    const nonce = newNonce(hash);
    const parts = [sized(nonce), sized(sealed), Buffer.of(type), AES_128_CFB, words(idOf(TPM_HASHES, hash))];
    const handles = [saltKey?.handle ?? HANDLE.null, HANDLE.null];
    const { handle, result } = await this.#run(COMMAND.startAuthSession, handles, parts);
    return new TpmSession(handle, hash, salt, nonce, result.sized());
  }

  async #saltedSession(type: number, hash: HashName): Promise<TpmSession> {
    // The null hierarchy never has a password.
    const saltKey = this.#storageKey ?? (await this.#createPrimary(HANDLE.null, template('P-256', STORAGE_KEY), EMPTY));
    const session = await this.#startSession(type, hash, saltKey);
    if (saltKey !== this.#storageKey) await this.#link.flush(saltKey.handle);
    return session;
  }

  async #hmacSession(): Promise<TpmSession> {
    this.#session ??= await this.#saltedSession(SESSION_TYPE.hmac, 'sha256');
    return this.#session;
  }

  async #meets(session: TpmSession, { steps }: TpmPolicy, { policyDigest }: PublicArea): Promise<boolean> {
    for (const { code, parameters } of steps)
      if (!(await this.#attempt(code, [session.handle], [parameters], undefined, isOtherPcrValue))) return false;
    return (await this.#run(COMMAND.policyGetDigest, [session.handle], [])).result.sized().equals(policyDigest);
  }

  /** Whether the policy holds now. This uses no key and no password, and so costs no try. */
  async policyHolds(policy: TpmPolicy, area: PublicArea): Promise<boolean> {
    return this.#meets(await this.#startSession(SESSION_TYPE.policy, area.nameHash, null), policy, area);
  }

  /** A session that may use the key once. Null when the policy does not hold. */
  async policySession(policy: TpmPolicy, area: PublicArea): Promise<TpmSession | null> {
    const session = await this.#saltedSession(SESSION_TYPE.policy, area.nameHash);
    return (await this.#meets(session, policy, area)) ? session : null;
  }

  #creation(password: Buffer, publicTemplate: Buffer): Buffer[] {
    return [sized(sized(password), sized()), sized(publicTemplate), sized(), uint32(0)];
  }

  async #createPrimary(hierarchy: number, publicTemplate: Buffer, password: Buffer): Promise<TpmObject> {
    const parts = this.#creation(EMPTY, publicTemplate);
    const { handle, result } = await this.#run(COMMAND.createPrimary, [hierarchy], parts, {
      name: uint32(hierarchy),
      password,
    });
    return { handle, area: parsePublicArea(result.sized()) };
  }

  /** What can be known about passwords without trying one. */
  async state(): Promise<TpmState> {
    const count = PROPERTY.maxAuthFail - PROPERTY.permanent + 1;
    const { result } = await this.#run(
      COMMAND.getCapability,
      [],
      [CAPABILITY_PROPERTIES, PROPERTY.permanent, count].map(uint32),
    );
    // Whether there is more, and which capability this is.
    result.take(5);
    const values = new Map<number, number>();
    for (let left = result.uint32(); left > 0; left--) values.set(result.uint32(), result.uint32());
    const [flags = 0, failures = 0, allowed = 0] = Object.values(PROPERTY).map((property) => values.get(property));
    return {
      protectedHierarchies: [
        ...(flags & PERMANENT.ownerAuthSet ? [HANDLE.owner] : []),
        ...(flags & PERMANENT.endorsementAuthSet ? [HANDLE.endorsement] : []),
      ],
      lockedOut: Boolean(flags & PERMANENT.inLockout),
      failures,
      triesLeft: allowed - failures,
    };
  }

  async readPublic(handle: number): Promise<TpmObject> {
    return { handle, area: parsePublicArea((await this.#run(COMMAND.readPublic, [handle], [])).result.sized()) };
  }

  /** Null if no key is there. */
  async findPersistent(handle: number): Promise<TpmObject | null> {
    const found = await this.#attempt(COMMAND.readPublic, [handle], [], undefined, isAbsent);
    return found && { handle, area: parsePublicArea(found.result.sized()) };
  }

  /** What an NV index holds; null if nothing. An index that would count a wrong password is read as the owner. */
  async readIndex(index: number): Promise<Buffer | null> {
    const found = await this.#attempt(COMMAND.nvReadPublic, [index], [], undefined, isAbsent);
    if (!found) return null;
    const area = new TpmReader(found.result.sized(), 'its reply');
    const [, , attributes, , size] = [area.uint32(), area.uint16(), area.uint32(), area.sized(), area.uint16()];
    if (!(attributes & INDEX.written)) return null;
    const handles = [attributes & INDEX.ownAuthReads && attributes & INDEX.noDa ? index : HANDLE.owner, index];
    const pieces: Buffer[] = [];
    for (let offset = 0; offset < size; offset += INDEX_PIECE_BYTES) {
      const range = words(Math.min(INDEX_PIECE_BYTES, size - offset), offset);
      pieces.push((await this.#run(COMMAND.nvRead, handles, [range], { name: EMPTY, password: EMPTY })).result.sized());
    }
    return Buffer.concat(pieces);
  }

  createEndorsementKey(publicTemplate: Buffer, endorsementPassword: Buffer): Promise<TpmObject> {
    return this.#createPrimary(HANDLE.endorsement, publicTemplate, endorsementPassword);
  }

  /** The session area that lets an endorsement key be used. Most are bound to the policy of knowing this password. */
  async #endorsementArea({ area }: TpmObject, password: Buffer): Promise<Buffer> {
    if (area.attributes & ATTRIBUTE.userWithAuth) return EMPTY_PASSWORD;
    const { handle } = await this.#startSession(SESSION_TYPE.policy, area.nameHash, null);
    const handles = [HANDLE.endorsement, handle];
    const name = Buffer.concat(handles.map(uint32));
    await this.#run(COMMAND.policySecret, handles, [sized(), sized(), sized(), uint32(0)], { name, password });
    return Buffer.concat([uint32(handle), sized(newNonce(area.nameHash)), Buffer.of(1), sized()]);
  }

  /** The credential's secret, which the TPM tells only if it was made for both of these keys. */
  async activateCredential(
    { object, password }: { object: TpmObject; password: Buffer },
    endorsement: { object: TpmObject; password: Buffer },
    { blob, sealedSeed }: TpmCredential,
  ): Promise<Buffer> {
    const { result } = await this.#run(
      COMMAND.activateCredential,
      [object.handle, endorsement.object.handle],
      [sized(blob), sized(sealedSeed)],
      {
        name: Buffer.concat([object.area.name, endorsement.object.area.name]),
        password: fitPassword(password, object.area.nameHash),
        second: await this.#endorsementArea(endorsement.object, endorsement.password),
      },
    );
    return result.sized();
  }

  /** A persistent key, or a hierarchy's standard primary key. */
  async parent(
    { parent, rsaParent }: Pick<TpmKeyFile, 'parent' | 'rsaParent'>,
    hierarchyPassword: Buffer,
    attributes: number = STORAGE_KEY,
  ): Promise<TpmObject> {
    const object = await (isPersistent(parent)
      ? this.readPublic(parent)
      : this.#createPrimary(parent, template(rsaParent ? 'rsa' : 'P-256', attributes), hierarchyPassword));
    if (object.area.key) this.#storageKey = object;
    return object;
  }

  /** For a file of the old type, which does not tell which of two primary keys it was made under. */
  async loadUnderOldPrimary(file: TpmKeyFile, hierarchyPassword: Buffer): Promise<TpmObject | null> {
    const parent = await this.parent(file, hierarchyPassword, OLD_STORAGE_KEY);
    const parts = [sized(file.privatePart), sized(file.publicArea.bytes)];
    const authorization = { name: parent.area.name, password: EMPTY };
    const loaded = await this.#attempt(COMMAND.load, [parent.handle], parts, authorization, isForeign);
    if (loaded) return { handle: loaded.handle, area: file.publicArea };
    this.#storageKey = undefined;
    await this.#link.flush(parent.handle);
    return null;
  }

  async load(
    parent: TpmObject,
    { publicArea, privatePart, importSecret }: TpmKeyFile,
    parentPassword: Buffer,
  ): Promise<TpmObject> {
    const authorization = { name: parent.area.name, password: fitPassword(parentPassword, parent.area.nameHash) };
    const importing = importSecret && [
      sized(),
      sized(publicArea.bytes),
      sized(privatePart),
      sized(importSecret),
      words(ALG.null),
    ];
    const loadable = importing
      ? (await this.#run(COMMAND.import, [parent.handle], importing, authorization)).result.sized()
      : privatePart;
    const { handle } = await this.#run(
      COMMAND.load,
      [parent.handle],
      [sized(loadable), sized(publicArea.bytes)],
      authorization,
    );
    return { handle, area: publicArea };
  }

  async create(
    parent: TpmObject,
    publicTemplate: Buffer,
    password: Buffer,
  ): Promise<Pick<TpmKeyFile, 'privatePart' | 'publicArea'>> {
    const parts = this.#creation(fitPassword(password, 'sha256'), publicTemplate);
    const { result } = await this.#run(COMMAND.create, [parent.handle], parts, {
      name: parent.area.name,
      password: EMPTY,
      encrypt: password.length > 0 ? 'command' : null,
    });
    return { privatePart: result.sized(), publicArea: parsePublicArea(result.sized()) };
  }

  /** Runs a command of the key's whose one result is a secret. Unless a policy is in use, that crosses the bus encrypted. */
  async askSecret(
    code: number,
    { handle, area }: TpmObject,
    { password, policySession }: KeyAuthorization,
    parts: Buffer[],
  ): Promise<Buffer> {
    const authorization = { name: area.name, password: fitPassword(password, area.nameHash), policySession };
    const encrypt = policySession ? null : 'reply';
    return (await this.#run(code, [handle], parts, { ...authorization, encrypt })).result.sized();
  }

  /** The signature in its raw form. */
  async sign(
    { handle, area }: TpmObject,
    { password, policySession }: KeyAuthorization,
    hash: HashName,
    digest: Buffer,
  ): Promise<Buffer> {
    const authorization = { name: area.name, password: fitPassword(password, area.nameHash), policySession };
    if (area.key && signsByDecrypting(area)) {
      const parts = [sized(paddedDigest(hash, digest, signatureLength(area.key))), words(ALG.null), sized()];
      const { result } = await this.#run(COMMAND.rsaDecrypt, [handle], parts, authorization);
      return joinSignature(area.key, [result.sized()]);
    }
    const scheme = area.type === ALG.rsa ? ALG.rsassa : ALG.ecdsa;
    const parts = [sized(digest), words(scheme, idOf(TPM_HASHES, hash)), NO_TICKET];
    const { result } = await this.#run(COMMAND.sign, [handle], parts, authorization);
    if (result.uint16() !== scheme || !area.key) throw malformed('it signed with another scheme than was asked for');
    result.uint16();
    return joinSignature(area.key, scheme === ALG.rsassa ? [result.sized()] : [result.sized(), result.sized()]);
  }
}
