// The TPM's commands (part 3 of the TPM 2.0 Library specification) over one connection, which leaves nothing loaded.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { digestOf, HASHES, type HashName } from '../../crypto/algorithms.js';
import { joinSignature } from '../../crypto/verifier.js';
import { EMPTY, uint16, uint32 } from '../../encoding/bytes.js';
import { about, malformed } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { ATTENDED, QUICK, withDeadline } from '../../host/deadline.js';
import type { TpmKeyFile } from './key-file.js';
import { asksForResend, COMMAND, explainCode, parseReply, type Reply, TAG } from './replies.js';
import { HmacSession, NONCE_BYTES, sealSalt } from './session.js';
import {
  AES_128_CFB,
  ALG,
  HANDLE,
  idOf,
  isPersistent,
  type KeyShape,
  type PublicArea,
  parsePublicArea,
  STORAGE_KEY,
  sized,
  TPM_HASHES,
  TpmReader,
  template,
  words,
} from './structures.js';
import { HEADER_BYTES, Transport, tpmAddress } from './transport.js';

const CAPABILITY_PROPERTIES = 6;
const PROPERTY = { permanent: 0x200, lockoutCounter: 0x20e, maxAuthFail: 0x20f };
const PERMANENT = { ownerAuthSet: 0x1, endorsementAuthSet: 0x2, inLockout: 0x200 };
const NO_TICKET = Buffer.concat([uint16(0x8024), uint32(HANDLE.null), sized()]);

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
  /** Set when the first parameter holds a secret. */
  readonly encrypt?: boolean;
}

/** A password that is longer than the object's name hash stands as its digest, as in the TSS. */
function fitPassword(password: Buffer, hash: HashName): Buffer {
  return password.length > HASHES[hash].bytes ? digestOf(hash, password) : password;
}

export class Tpm {
  readonly #context: Context;
  #transport: Transport;
  readonly #stops: readonly (AbortSignal | undefined)[];
  readonly #loaded = new Set<number>();
  #session: HmacSession | undefined;
  /** A storage key that is loaded anyway, and so saves making one to salt the session with. */
  #storageKey: TpmObject | undefined;

  private constructor(context: Context, interrupted: AbortSignal) {
    // A command that is under way must be waited for, or the handle that it returns could not be flushed.
    this.#context = { ...context, signal: undefined };
    this.#stops = [interrupted, context.signal];
    this.#transport = new Transport(tpmAddress(context));
  }

  /** Handles outlive a connection, so they are flushed on every path. Ask for passwords before, not during. */
  static use<T>(context: Context, work: (tpm: Tpm) => Promise<T>): Promise<T> {
    return context.shield(async (interrupted) => {
      const tpm = new Tpm(context, interrupted);
      try {
        return await work(tpm);
      } catch (error) {
        throw about(tpm.#transport.name, error);
      } finally {
        if (tpm.#transport.isClosed) tpm.#transport = new Transport(tpmAddress(context));
        for (const handle of tpm.#loaded) await tpm.#flush(handle).catch(() => {});
        tpm.#transport.close();
      }
    });
  }

  async #send(code: number, handles: number[], sessionArea: Buffer | null, parameters: Buffer): Promise<Reply> {
    const body = Buffer.concat([
      ...handles.map(uint32),
      ...(sessionArea ? [uint32(sessionArea.length), sessionArea] : []),
      parameters,
    ]);
    const command = Buffer.concat([
      uint16(sessionArea ? TAG.withSessions : TAG.plain),
      uint32(HEADER_BYTES + body.length),
      uint32(code),
      body,
    ]);
    const exchange = async (): Promise<Reply> => {
      for (;;) {
        const reply = parseReply(code, await this.#transport.exchange(command));
        if (!asksForResend(reply.code)) return reply;
        await sleep(2);
      }
    };
    // Making an RSA key can take a discrete TPM minutes.
    const seconds =
      code === COMMAND.flushContext
        ? QUICK
        : code === COMMAND.create || code === COMMAND.createPrimary
          ? 5 * ATTENDED
          : ATTENDED;
    const reply = await withDeadline(this.#context, { on: this.#transport.name, seconds }, exchange).catch(
      (error: unknown) => {
        this.#transport.close();
        throw error;
      },
    );
    if (reply.handle !== null) this.#loaded.add(reply.handle);
    if (reply.code !== 0) throw explainCode(code, reply.code, handles[0] ?? 0);
    return reply;
  }

  async #flush(handle: number): Promise<void> {
    this.#loaded.delete(handle);
    await this.#send(COMMAND.flushContext, [], null, uint32(handle));
  }

  async #run(
    code: number,
    handles: number[],
    parts: Buffer[],
    authorization?: Authorization,
  ): Promise<{ handle: number; result: TpmReader }> {
    const parameters = Buffer.concat(parts);
    const { name = EMPTY, password = EMPTY, encrypt = false } = authorization ?? {};
    const session =
      password.length > 0 || encrypt
        ? (await this.#hmacSession()).authorize(code, name, password, parameters, encrypt)
        : null;
    for (const stop of this.#stops) stop?.throwIfAborted();
    const emptyPassword = Buffer.concat([uint32(HANDLE.password), sized(), Buffer.of(0), sized()]);
    const reply = await this.#send(
      code,
      handles,
      authorization ? (session?.area ?? emptyPassword) : null,
      session?.parameters ?? parameters,
    );
    session?.accept(reply.sessions, reply.parameters);
    return { handle: reply.handle ?? 0, result: new TpmReader(reply.parameters, 'its reply') };
  }

  async #hmacSession(): Promise<HmacSession> {
    if (this.#session) return this.#session;
    // The null hierarchy never has a password.
    const saltKey = this.#storageKey ?? (await this.#createPrimary(HANDLE.null, 'P-256', EMPTY));
    const { salt, sealed } = sealSalt(saltKey.area);
    const nonce = randomBytes(NONCE_BYTES);
    const parts = [sized(nonce), sized(sealed), Buffer.of(0), AES_128_CFB, words(ALG.sha256)];
    const { handle, result } = await this.#run(COMMAND.startAuthSession, [saltKey.handle, HANDLE.null], parts);
    if (saltKey !== this.#storageKey) await this.#flush(saltKey.handle);
    this.#session = new HmacSession(handle, salt, nonce, result.sized());
    return this.#session;
  }

  #creation(password: Buffer, publicTemplate: Buffer): Buffer[] {
    return [sized(sized(password), sized()), sized(publicTemplate), sized(), uint32(0)];
  }

  async #createPrimary(hierarchy: number, shape: KeyShape, password: Buffer): Promise<TpmObject> {
    const parts = this.#creation(EMPTY, template(shape, STORAGE_KEY));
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

  /** A persistent key, or a hierarchy's standard primary key. */
  async parent(
    { parent, rsaParent }: Pick<TpmKeyFile, 'parent' | 'rsaParent'>,
    hierarchyPassword: Buffer,
  ): Promise<TpmObject> {
    const object = await (isPersistent(parent)
      ? this.readPublic(parent)
      : this.#createPrimary(parent, rsaParent ? 'rsa' : 'P-256', hierarchyPassword));
    if (object.area.key) this.#storageKey = object;
    return object;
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
      encrypt: password.length > 0,
    });
    return { privatePart: result.sized(), publicArea: parsePublicArea(result.sized()) };
  }

  /** The signature in its raw form. */
  async sign({ handle, area }: TpmObject, password: Buffer, hash: HashName, digest: Buffer): Promise<Buffer> {
    const scheme = area.type === ALG.rsa ? ALG.rsassa : ALG.ecdsa;
    const parts = [sized(digest), words(scheme, idOf(TPM_HASHES, hash)), NO_TICKET];
    const { result } = await this.#run(COMMAND.sign, [handle], parts, {
      name: area.name,
      password: fitPassword(password, area.nameHash),
    });
    if (result.uint16() !== scheme || !area.key) throw malformed('it signed with another scheme than was asked for');
    result.uint16();
    return joinSignature(area.key, scheme === ALG.rsassa ? [result.sized()] : [result.sized(), result.sized()]);
  }
}
