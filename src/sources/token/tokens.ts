// The tokens that one URI reaches: looking at them, logging in, signing and making a key.

import { randomBytes } from 'node:crypto';
import { CURVES, type CurveName, EDWARDS } from '../../crypto/algorithms.js';
import type { Certificate, Signer } from '../../crypto/signer.js';
import { derOid } from '../../encoding/der.js';
import { hasCode, KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import type { Stake } from '../../host/context.js';
import { obtainSecret, type Secret, secretFromFile, secretFromValue } from '../../host/prompt/secrets.js';
import { alert } from '../../host/report.js';
import { DeviceSecret } from '../device-secret.js';
import { RSA_BITS } from '../generation.js';
import { TokenClient } from './client.js';
import { makesNoKeys, mayNotSign, pinLocked } from './failures.js';
import type { Module, ObjectQuery, Token, TokenKeyTemplate, TokenLogin, TokenObject } from './messages.js';
import { moduleGroups } from './modules.js';
import {
  distinctKeys,
  isForAttestation,
  keyPairsOf,
  matchesObject,
  maySign,
  publicKeyOf,
  type TokenKey,
  uriOfKey,
} from './objects.js';
import { hashesOf, toSign } from './request.js';
import { encodeTokenUri, parseTokenUri, type TokenUri } from './uri.js';

const MAX_CANDIDATES_SHOWN = 20;

function nameOf({ place }: Token): string {
  return `token "${place.token}"`;
}

export function tokenUri({ place: { model, manufacturer, serial, token } }: Token): string {
  return encodeTokenUri({ model, manufacturer, serial, token });
}

export function ambiguous(uri: TokenUri, what: string, candidates: string[]): KeysignError {
  return new KeysignError(
    'usage',
    `${encodeTokenUri(uri)} fits ${candidates.length} ${what}; name one of them`,
    ...candidates.slice(0, MAX_CANDIDATES_SHOWN),
  );
}

/** A module or a token that could not be read. */
export interface Fault {
  readonly error: KeysignError;
  readonly module: Module;
  /** Null where the module itself failed. */
  readonly token: Token | null;
}

export class Tokens {
  readonly uri: TokenUri;
  readonly faults: Fault[] = [];
  readonly #lookup: Lookup;
  readonly #client: TokenClient;
  readonly #pins = new Map<Token, DeviceSecret>();

  constructor(lookup: Lookup, text: string) {
    this.#lookup = lookup;
    this.uri = parseTokenUri(text);
    this.#client = new TokenClient(lookup.context);
  }

  get #query(): ObjectQuery {
    return { id: this.uri.id, object: this.uri.object, wantsCertificate: !this.#lookup.withoutX509 };
  }

  async #orFault<T>(module: Module, token: Token | null, work: Promise<T[]>): Promise<T[]> {
    try {
      return await work;
    } catch (error) {
      if (!hasCode(error, 'device', 'timeout')) throw error;
      this.faults.push({ error, module, token });
      return [];
    }
  }

  /** The tokens that fit, with their visible key pairs, one group of modules at a time. */
  async *survey(): AsyncGenerator<{ tokens: Token[]; keys: TokenKey[] }> {
    const seen = new Set<string>();
    for (const modules of await moduleGroups(this.#lookup, this.uri)) {
      const tokens: Token[] = [];
      const keys: TokenKey[] = [];
      for (const module of modules) {
        const found = await this.#orFault(
          module,
          null,
          this.#client.call(`the PKCS#11 module ${module.path}`, 'tokens', { module, uri: this.uri }),
        );
        // Two modules may show the same token.
        for (const token of found.filter((candidate) => !seen.has(tokenUri(candidate)))) {
          tokens.push(token);
          const objects = this.publicObjects(token, this.#query);
          keys.push(...keyPairsOf(token, await this.#orFault(module, token, objects), !token.needsLogin));
        }
        for (const token of found) seen.add(tokenUri(token));
      }
      yield { tokens, keys };
    }
  }

  /** The objects that are visible without a login. */
  publicObjects(token: Token, query: ObjectQuery): Promise<TokenObject[]> {
    return this.#client.call(nameOf(token), 'objects', { token, login: null, query });
  }

  get hasPin(): boolean {
    return (this.uri['pin-value'] ?? this.uri['pin-source']) !== undefined;
  }

  /** The try that a login takes, if one is needed. */
  async stakeOf(token: Token): Promise<Stake | null> {
    if (!token.needsLogin) return null;
    this.#checkLogin(token);
    return { device: nameOf(token), needsSecret: this.hasPin ? 'no' : 'yes' };
  }

  /** Throws where no login can work. Returns the warning that it has given, if the tries are running out. */
  #checkLogin(token: Token): string | undefined {
    const subject = nameOf(token);
    if (this.uri['pin-source']?.startsWith('|'))
      throw new KeysignError(
        'usage',
        'keysign does not run a program for pin-source',
        'name a file, or set SSH_ASKPASS',
      );
    if (token.pinState === 'locked') throw pinLocked(subject);
    const remark = {
      fine: undefined,
      low: 'a wrong PIN was entered, and few tries may remain',
      final: 'one try is left before it locks',
    }[token.pinState];
    if (remark) alert(this.#lookup.context, `warning: ${subject}: ${remark}`);
    return remark;
  }

  async #obtainPin(token: Token): Promise<Secret> {
    const { context } = this.#lookup;
    const { 'pin-value': value, 'pin-source': source } = this.uri;
    const [subject, remark] = [nameOf(token), this.#checkLogin(token)];
    const fromFile =
      source === undefined
        ? context.secret
        : secretFromFile(context, 'pin-source', source.replace(/^file:(\/\/(localhost)?)?/, ''));
    const secret = value === undefined ? fromFile : secretFromValue('pin-value', value);
    const pin = await obtainSecret(
      { ...context, secret },
      {
        kind: 'PIN',
        subject,
        remark,
        key: `${token.module.path} ${tokenUri(token)}`,
        fresh: token.pinState !== 'fine',
      },
    );
    if (pin.value.length === 0)
      throw new KeysignError('cancelled', `the PIN for ${subject} is empty, so it was not sent`);
    return pin;
  }

  #withLogin<T>(token: Token, work: (login: TokenLogin | null) => Promise<T>): Promise<T> {
    if (!token.needsLogin) return work(null);
    const pin = this.#pins.get(token) ?? new DeviceSecret({ kind: 'PIN', subject: nameOf(token) });
    this.#pins.set(token, pin);
    return pin.use(
      () => this.#obtainPin(token),
      ({ value, origin }) => work({ pin: value.toString(), typed: origin === null }),
    );
  }

  signer(key: TokenKey): Signer {
    const { token, publicKey, objects, certificates: own, allCertificates } = key;
    const { id, label } = objects.find(({ type }) => type === 'private') ?? objects[0];
    const requiredLabel = matchesObject(this.uri, key) ? null : (this.uri.object ?? null);
    const query = { id, label, requiredLabel, modulus: publicKey.type === 'rsa' ? publicKey.n : null };
    const chain = own.length > 0 ? [...own, ...allCertificates.filter((der) => !own.includes(der))] : [];
    return {
      publicKey,
      hashes: hashesOf(key, this.uri),
      certificates: chain.map((data): Certificate => ({ format: 'x509', data })),
      stake: () => this.stakeOf(token),
      sign: async (request) => {
        if (!maySign(key)) throw mayNotSign(nameOf(token));
        const data = await toSign(publicKey, request);
        return this.#withLogin(token, (login) =>
          this.#client.call(nameOf(token), 'sign', { token, login, key: query, data }),
        );
      },
      decrypt: (inputs) =>
        this.#withLogin(token, (login) =>
          this.#client.call(nameOf(token), 'decrypt', { token, login, key: query, inputs }),
        ),
    };
  }

  /**
   * The single key among `fitting`; several are an error. If some may sign, or are the recipients of what is being
   * decrypted, the others are ignored.
   */
  only(fitting: readonly TokenKey[]): TokenKey | undefined {
    const { decrypting } = this.#lookup.context;
    const suited = fitting.filter((key) => (decrypting ? key.certificates.some(decrypting.isRecipient) : maySign(key)));
    const keys = distinctKeys(suited.length > 0 ? suited : fitting);
    if (keys.length > 1)
      throw ambiguous(
        this.uri,
        'keys',
        keys.map((key) => encodeTokenUri(uriOfKey(key, this.uri))),
      );
    return keys[0];
  }

  /** Logs in to find a key of which nothing is visible before a login. */
  async hiddenKey(token: Token): Promise<Signer> {
    const objects = await this.#withLogin(token, (login) =>
      this.#client.call(nameOf(token), 'objects', { token, login, query: this.#query }),
    );
    const key = this.only(
      keyPairsOf(token, objects, true).filter(
        (candidate) => matchesObject(this.uri, candidate) && !isForAttestation(candidate),
      ),
    );
    if (key) return this.signer(key);
    const hint =
      'an ECDSA or Ed25519 key needs a public object or a certificate with its id; to see the keys, run: keysign key list';
    throw new KeysignError(
      'key-not-found',
      `${nameOf(token)} has no usable key that fits ${encodeTokenUri(this.uri)}`,
      hint,
    );
  }

  notFound(tokens: readonly Token[]): KeysignError {
    const [fault] = this.faults;
    if (fault && (this.uri['module-path'] ?? this.uri['module-name'])) return fault.error;
    const faults = this.faults.map(({ error }) => error.message);
    if (tokens.length > 0) {
      const hint =
        'to see the keys, run: keysign key list; for one that shows only after a login, name its token with token= or serial=';
      return new KeysignError('key-not-found', `no key fits ${encodeTokenUri(this.uri)}`, ...faults, hint);
    }
    const hint = 'plug it in; if it is, name its module: git config --global --add keysign.pkcs11Module PATH';
    return new KeysignError('key-not-found', `no token fits ${encodeTokenUri(this.uri)}`, ...faults, hint);
  }

  async generate(type: 'rsa' | 'ed25519' | CurveName, decrypts: boolean): Promise<{ name: string; signer: Signer }> {
    const { id, object: label } = this.uri;
    if (!label)
      throw new KeysignError(
        'usage',
        'the new key needs a name',
        "add one to the URI: 'pkcs11:token=TOKEN;object=NAME'",
      );
    const names = { id: id ? Buffer.from(id, 'hex') : randomBytes(8), label, decrypts };
    const key: TokenKeyTemplate =
      type === 'rsa'
        ? { ...names, type, bits: RSA_BITS }
        : {
            ...names,
            type: type === 'ed25519' ? type : 'ecdsa',
            parameters: derOid((type === 'ed25519' ? EDWARDS[type] : CURVES[type]).oid),
          };
    for await (const { tokens } of this.survey()) {
      const [token, other] = tokens.filter(({ needsLogin }) => needsLogin || namesToken(this.uri));
      if (other) throw ambiguous(this.uri, 'tokens', tokens.map(tokenUri));
      if (!token) continue;
      if (token.isWriteProtected) throw makesNoKeys(nameOf(token), 'it is write-protected');
      const object = await this.#withLogin(token, (login) =>
        this.#client.call(nameOf(token), 'generate', { token, login, key }),
      );
      const publicKey = publicKeyOf(object);
      if (!publicKey)
        throw new KeysignError('device', `${nameOf(token)} made the key, but does not give its public half`);
      const made: TokenKey = { token, publicKey, objects: [object], certificates: [], allCertificates: [] };
      return { name: encodeTokenUri(uriOfKey(made, this.uri)), signer: this.signer(made) };
    }
    throw this.notFound([]);
  }
}

export function namesToken(uri: TokenUri): boolean {
  return uri.token !== undefined || uri.serial !== undefined;
}
