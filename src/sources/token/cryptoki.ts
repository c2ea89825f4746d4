// The calls into PKCS#11 modules. They run only in the helper process.
import type * as Pkcs11 from 'pkcs11js';
import { chooseMechanism, otherHash } from './mechanisms.js';
import {
  Failure,
  type Module,
  type Operations,
  type Token,
  type TokenKeyTemplate,
  type TokenLogin,
  type TokenObject,
} from './messages.js';
import { attempt, codeOf, nativeNumber } from './native.js';
import { SessionObjects, type TokenSession } from './session-objects.js';
import { matchesPlace } from './uri.js';

/** pkcs11js has no name for this. */
const CKM_EC_EDWARDS_KEY_PAIR_GEN = 0x1055;
const MAX_SIGNATURE_BYTES = 2048;
/** A bound above this is a module's way to say that it does not know. */
const MAX_PIN_BOUND = 0xffff;

function unpad(text: string): string {
  return text.replace(/[ \0]+$/, '');
}

function pinLengthOf({ minPinLen, maxPinLen }: Pkcs11.TokenInfo): Token['pinLength'] {
  const [min, max] = [Number(minPinLen), Number(maxPinLen)];
  return max > 0 && min <= max && max <= MAX_PIN_BOUND ? { min, max } : null;
}

/** Refuses a login that cannot work, or that would take the try that is kept for a person. */
function checkLogin({ pinState, pinLength }: Token, { pin, typed }: TokenLogin): void {
  if (pinState === 'locked') throw new Failure('CKR_PIN_LOCKED');
  if (pinState === 'final' && !typed) throw new Failure('last-try');
  const length = Buffer.byteLength(pin);
  if (pinLength && (length < pinLength.min || length > pinLength.max))
    throw new Failure('pin-length', `${pinLength.min} to ${pinLength.max}`);
}

export class Cryptoki implements Operations {
  readonly #p: typeof Pkcs11;
  readonly #modules = new Map<string, Pkcs11.PKCS11>();

  constructor(addon: typeof Pkcs11) {
    this.#p = addon;
  }

  /** p11-kit's client demands the system's locks, and a module that has no locks may refuse them. */
  #initialize(api: Pkcs11.PKCS11, { parameters }: Module): void {
    // pkcs11js drops the last character.
    const reserved = parameters ? { libraryParameters: `${parameters}\0` } : {};
    try {
      api.C_Initialize({ flags: this.#p.CKF_OS_LOCKING_OK, ...reserved });
    } catch (error) {
      if (codeOf(error) !== 'CKR_CANT_LOCK') throw error;
      api.C_Initialize({ flags: 0, ...reserved });
    }
  }

  #load(module: Module): Pkcs11.PKCS11 {
    const { path } = module;
    let api = this.#modules.get(path);
    if (!api) {
      api = new this.#p.PKCS11();
      try {
        api.load(path);
        this.#initialize(api, module);
      } catch (error) {
        // One module may be reached twice: by its own path, and through p11-kit.
        const message = codeOf(error);
        if (message !== 'CKR_CRYPTOKI_ALREADY_INITIALIZED') throw new Failure('no-module', message);
      }
      this.#modules.set(path, api);
    }
    return api;
  }

  close(): void {
    for (const api of this.#modules.values()) attempt(() => api.C_Finalize());
  }

  #slots(module: Module): { slot: Pkcs11.Handle; token: Token }[] {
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
      const needsLogin = Boolean(info.flags & p.CKF_LOGIN_REQUIRED);
      const isWriteProtected = Boolean(info.flags & p.CKF_WRITE_PROTECTED);
      return [{ slot, token: { module, place, needsLogin, pinState, pinLength: pinLengthOf(info), isWriteProtected } }];
    });
  }

  tokens({ module, uri }: Parameters<Operations['tokens']>[0]): Token[] {
    return this.#slots(module)
      .map(({ token }) => token)
      .filter(({ place }) => matchesPlace(uri, place));
  }

  /** The token is looked up afresh: while a PIN was typed, another may have taken its slot or used its tries. */
  #inSession<T>({ module, place }: Token, login: TokenLogin | null, work: (session: TokenSession) => T, flags = 0): T {
    const { model, manufacturer, serial, token } = place;
    const alike = this.#slots(module).filter((found) =>
      matchesPlace({ model, manufacturer, serial, token }, found.token.place),
    );
    const found = alike.length === 1 ? alike[0] : alike.find((one) => one.token.place['slot-id'] === place['slot-id']);
    if (!found) throw new Failure('CKR_TOKEN_NOT_PRESENT');
    if (login) checkLogin(found.token, login);

    const api = this.#load(module);
    const handle = api.C_OpenSession(found.slot, this.#p.CKF_SERIAL_SESSION | flags);
    try {
      const session = { api, slot: found.slot, handle, objects: new SessionObjects(this.#p, api, handle) };
      if (login) this.#login(session, login);
      return work(session);
    } finally {
      if (login) attempt(() => api.C_Logout(handle));
      attempt(() => api.C_CloseSession(handle));
    }
  }

  #login({ api, handle }: TokenSession, { pin }: TokenLogin): void {
    try {
      api.C_Login(handle, this.#p.CKU_USER, pin);
    } catch (error) {
      // Yubico's module and OpenSC call a PIN of an impossible length a bad argument.
      if (['CKR_PIN_LEN_RANGE', 'CKR_ARGUMENTS_BAD'].includes(codeOf(error))) throw new Failure('pin-length');
      if (codeOf(error) !== 'CKR_USER_ALREADY_LOGGED_IN') throw error;
    }
  }

  objects({ token, login, query }: Parameters<Operations['objects']>[0]): TokenObject[] {
    return this.#inSession(token, login, ({ objects }) => objects.search(query));
  }

  sign({ token, login, key, data }: Parameters<Operations['sign']>[0]): Buffer {
    const p = this.#p;
    return this.#inSession(token, login, ({ api, slot, handle, objects }) => {
      const found = objects.privateKey(key, ({ object }) => object.maySign !== false);
      const allowed = found.object.mechanisms;
      const { mechanism, input } = chooseMechanism(data, allowed, attempt(() => api.C_GetMechanismList(slot)) ?? []);
      const loginAgain = objects.attribute(found.handle, p.CKA_ALWAYS_AUTHENTICATE)?.[0];
      api.C_SignInit(handle, { mechanism }, found.handle);
      if (login && loginAgain) api.C_Login(handle, p.CKU_CONTEXT_SPECIFIC, login.pin);
      try {
        return api.C_Sign(handle, input, Buffer.alloc(MAX_SIGNATURE_BYTES));
      } catch (error) {
        // What a PIV card answers, after a good login, when nobody has touched it.
        if (codeOf(error) === 'CKR_USER_NOT_LOGGED_IN') throw new Failure('untouched');
        throw (codeOf(error).startsWith('CKR_DATA_') && otherHash(data, allowed)) || error;
      }
    });
  }

  async decrypt(request: Parameters<Operations['decrypt']>[0]): Promise<Buffer[]> {
    const { decryptInSession } = await import('./decrypt.js');
    return this.#inSession(request.token, request.login, (session) => decryptInSession(this.#p, session, request));
  }

  #generate(session: TokenSession, key: TokenKeyTemplate): TokenObject {
    const p = this.#p;
    if (session.objects.isTaken(key.id.toString('hex'), key.label)) throw new Failure('exists');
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
    const uses: [number, boolean][] = [[p.CKA_SIGN, true]];
    if (key.decrypts) uses.push([key.type === 'rsa' ? p.CKA_DECRYPT : p.CKA_DERIVE, true]);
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
      template([p.CKA_PRIVATE, true], ...uses, [p.CKA_SENSITIVE, true], [p.CKA_EXTRACTABLE, false]),
    );
    return session.objects.describe(publicKey, 'public');
  }

  generate({ token, login, key }: Parameters<Operations['generate']>[0]): TokenObject {
    return this.#inSession(token, login, (session) => this.#generate(session, key), this.#p.CKF_RW_SESSION);
  }
}
