// The calls into PKCS#11 modules. They run only in the helper process.
import type * as Pkcs11 from 'pkcs11js';
import { stripZeros } from '../../encoding/bytes.js';
import {
  type HelperFailure,
  KEY_TYPE,
  type Login,
  type NewKey,
  type Operations,
  type PrivateKeyQuery,
  type Token,
  type TokenObject,
} from './messages.js';
import { matchesPlace } from './uri.js';

/** pkcs11js has no names for these. */
const CKM_EC_EDWARDS_KEY_PAIR_GEN = 0x1055;
const CKM_EDDSA = 0x1057;
const MAX_SIGNATURE_BYTES = 2048;

export class Failure extends Error {
  readonly detail: string;

  constructor(failure: HelperFailure | `CKR_${string}`, detail = '') {
    super(failure);
    this.detail = detail;
  }
}

interface Session {
  readonly api: Pkcs11.PKCS11;
  readonly handle: Pkcs11.Handle;
}

function attempt<T>(call: () => T): T | null {
  try {
    return call();
  } catch {
    return null;
  }
}

function unpad(text: string): string {
  return text.replace(/[ \0]+$/, '');
}

function nativeNumber(bytes: Buffer): number {
  return Number(
    bytes.length === 8
      ? new BigUint64Array(Uint8Array.from(bytes).buffer)[0]
      : new Uint32Array(Uint8Array.from(bytes).buffer)[0],
  );
}

export class Cryptoki implements Operations {
  readonly #p: typeof Pkcs11;
  readonly #modules = new Map<string, Pkcs11.PKCS11>();

  constructor(addon: typeof Pkcs11) {
    this.#p = addon;
  }

  #load(path: string): Pkcs11.PKCS11 {
    let api = this.#modules.get(path);
    if (!api) {
      api = new this.#p.PKCS11();
      try {
        api.load(path);
        api.C_Initialize();
      } catch (error) {
        // One module may be reached twice: by its own path, and through p11-kit.
        const { message } = error as Error;
        if (message !== 'CKR_CRYPTOKI_ALREADY_INITIALIZED') throw new Failure('no-module', message);
      }
      this.#modules.set(path, api);
    }
    return api;
  }

  close(): void {
    for (const api of this.#modules.values()) attempt(() => api.C_Finalize());
  }

  #slots(module: string): { slot: Pkcs11.Handle; token: Token }[] {
    const p = this.#p;
    const api = this.#load(module);
    const library = api.C_GetInfo();
    return api.C_GetSlotList(true).flatMap((slot) => {
      const info = attempt(() => api.C_GetTokenInfo(slot));
      if (!info || !(info.flags & p.CKF_TOKEN_INITIALIZED)) return [];
      const { manufacturerID, slotDescription } = api.C_GetSlotInfo(slot);
      const place = {
        'library-manufacturer': unpad(library.manufacturerID),
        'library-description': unpad(library.libraryDescription),
        'library-version': `${library.libraryVersion.major}.${library.libraryVersion.minor}`,
        'slot-manufacturer': unpad(manufacturerID),
        'slot-description': unpad(slotDescription),
        'slot-id': String(nativeNumber(slot)),
        model: unpad(info.model),
        manufacturer: unpad(info.manufacturerID),
        serial: unpad(info.serialNumber),
        token: unpad(info.label),
      };
      const states = [
        ['locked', p.CKF_USER_PIN_LOCKED],
        ['final', p.CKF_USER_PIN_FINAL_TRY],
        ['low', p.CKF_USER_PIN_COUNT_LOW],
      ] as const;
      const [pinState = 'fine'] = states.find(([, flag]) => info.flags & flag) ?? [];
      return [{ slot, token: { module, place, needsLogin: Boolean(info.flags & p.CKF_LOGIN_REQUIRED), pinState } }];
    });
  }

  tokens({ module, uri }: Parameters<Operations['tokens']>[0]): Token[] {
    return this.#slots(module)
      .map(({ token }) => token)
      .filter(({ place }) => matchesPlace(uri, place));
  }

  /** The token is looked up afresh: while a PIN was typed, another may have taken its slot or used its tries. */
  #inSession<T>({ module, place }: Token, login: Login | null, work: (session: Session) => T, flags = 0): T {
    const { model, manufacturer, serial, token } = place;
    const alike = this.#slots(module).filter((found) =>
      matchesPlace({ model, manufacturer, serial, token }, found.token.place),
    );
    const found = alike.length === 1 ? alike[0] : alike.find((one) => one.token.place['slot-id'] === place['slot-id']);
    if (!found) throw new Failure('CKR_TOKEN_NOT_PRESENT');
    if (login && found.token.pinState === 'locked') throw new Failure('CKR_PIN_LOCKED');
    if (login && found.token.pinState === 'final' && !login.typed) throw new Failure('last-try');

    const api = this.#load(module);
    const handle = api.C_OpenSession(found.slot, this.#p.CKF_SERIAL_SESSION | flags);
    try {
      if (login) this.#login({ api, handle }, login);
      return work({ api, handle });
    } finally {
      if (login) attempt(() => api.C_Logout(handle));
      attempt(() => api.C_CloseSession(handle));
    }
  }

  #login({ api, handle }: Session, { pin }: Login): void {
    try {
      api.C_Login(handle, this.#p.CKU_USER, pin);
    } catch (error) {
      if ((error as Error).message !== 'CKR_USER_ALREADY_LOGGED_IN') throw error;
    }
  }

  /** One at a time, because one absent attribute fails a whole call. */
  #attribute({ api, handle }: Session, object: Pkcs11.Handle, type: number): Buffer | null {
    return attempt(() => api.C_GetAttributeValue(handle, object, [{ type }])[0]?.value ?? null);
  }

  #find({ api, handle }: Session, objectClass: number): Pkcs11.Handle[] {
    const found: Pkcs11.Handle[] = [];
    api.C_FindObjectsInit(handle, [{ type: this.#p.CKA_CLASS, value: objectClass }]);
    for (let more = api.C_FindObjects(handle, 64); more.length > 0; more = api.C_FindObjects(handle, 64))
      found.push(...more);
    api.C_FindObjectsFinal(handle);
    return found;
  }

  #describe(session: Session, object: Pkcs11.Handle, type: TokenObject['type']): TokenObject {
    const p = this.#p;
    const read = (attribute: number, applies = true): Buffer | null =>
      applies ? this.#attribute(session, object, attribute) : null;
    const typeBytes = read(p.CKA_KEY_TYPE, type !== 'cert');
    const keyType = typeBytes && nativeNumber(typeBytes);
    const isCurve = keyType === KEY_TYPE.ec || keyType === KEY_TYPE.edwards;
    return {
      type,
      id: read(p.CKA_ID)?.toString('hex') ?? '',
      label: read(p.CKA_LABEL)?.toString().replace(/\0+$/, '') ?? '',
      keyType,
      modulus: read(p.CKA_MODULUS, keyType === KEY_TYPE.rsa),
      exponent: read(p.CKA_PUBLIC_EXPONENT, keyType === KEY_TYPE.rsa),
      parameters: read(p.CKA_EC_PARAMS, isCurve),
      point: read(p.CKA_EC_POINT, isCurve),
      value: read(p.CKA_VALUE, type === 'cert'),
    };
  }

  #objects(session: Session): TokenObject[] {
    const p = this.#p;
    const classes = [
      ['public', p.CKO_PUBLIC_KEY],
      ['cert', p.CKO_CERTIFICATE],
      ['private', p.CKO_PRIVATE_KEY],
    ] as const;
    return classes.flatMap(([type, number]) =>
      this.#find(session, number).map((object) => this.#describe(session, object, type)),
    );
  }

  objects({ token, login }: Parameters<Operations['objects']>[0]): TokenObject[] {
    return this.#inSession(token, login, (session) => this.#objects(session));
  }

  #privateKey(session: Session, { id, label, requiredLabel, modulus }: PrivateKeyQuery): Pkcs11.Handle {
    const keys = this.#find(session, this.#p.CKO_PRIVATE_KEY)
      .map((handle) => ({ handle, ...this.#describe(session, handle, 'private') }))
      .filter((key) =>
        modulus && key.modulus
          ? stripZeros(key.modulus).equals(modulus)
          : key.id === id && Boolean(modulus) === (key.keyType === KEY_TYPE.rsa),
      )
      .filter((key) => key.label === (requiredLabel ?? key.label));
    const [key, other] =
      keys.length > 1 && !modulus ? keys.filter((candidate) => candidate.label === label) : keys.slice(0, 1);
    if (!key || other) throw new Failure(keys.length > 0 ? 'several-keys' : 'no-key');
    return key.handle;
  }

  sign({ token, login, key, type, data }: Parameters<Operations['sign']>[0]): Buffer {
    const p = this.#p;
    return this.#inSession(token, login, (session) => {
      const { api, handle } = session;
      const object = this.#privateKey(session, key);
      const loginAgain = this.#attribute(session, object, p.CKA_ALWAYS_AUTHENTICATE)?.[0];
      api.C_SignInit(
        handle,
        { mechanism: { rsa: p.CKM_RSA_PKCS, ecdsa: p.CKM_ECDSA, eddsa: CKM_EDDSA }[type] },
        object,
      );
      if (login && loginAgain) api.C_Login(handle, p.CKU_CONTEXT_SPECIFIC, login.pin);
      return api.C_Sign(handle, data, Buffer.alloc(MAX_SIGNATURE_BYTES));
    });
  }

  #generate(session: Session, key: NewKey): TokenObject {
    const p = this.#p;
    if (this.#objects(session).some(({ id, label }) => id === key.id.toString('hex') || label === key.label))
      throw new Failure('exists');
    const template = (...pairs: [number, Pkcs11.Attribute['value']][]): Pkcs11.Template =>
      [[p.CKA_TOKEN, true] as const, [p.CKA_ID, key.id] as const, [p.CKA_LABEL, key.label] as const, ...pairs].map(
        ([type, value]) => ({ type, value }),
      );
    const shape: [number, Buffer | number][] =
      key.type === 'rsa'
        ? [
            [p.CKA_MODULUS_BITS, key.bits],
            [p.CKA_PUBLIC_EXPONENT, Buffer.of(1, 0, 1)],
          ]
        : [[p.CKA_EC_PARAMS, key.parameters]];
    const { publicKey } = session.api.C_GenerateKeyPair(
      session.handle,
      {
        mechanism: {
          rsa: p.CKM_RSA_PKCS_KEY_PAIR_GEN,
          ecdsa: p.CKM_EC_KEY_PAIR_GEN,
          ed25519: CKM_EC_EDWARDS_KEY_PAIR_GEN,
        }[key.type],
      },
      template([p.CKA_PRIVATE, false], [p.CKA_VERIFY, true], ...shape),
      template([p.CKA_PRIVATE, true], [p.CKA_SIGN, true], [p.CKA_SENSITIVE, true], [p.CKA_EXTRACTABLE, false]),
    );
    return this.#describe(session, publicKey, 'public');
  }

  generate({ token, login, key }: Parameters<Operations['generate']>[0]): TokenObject {
    return this.#inSession(token, login, (session) => this.#generate(session, key), this.#p.CKF_RW_SESSION);
  }
}
