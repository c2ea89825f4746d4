// Finds and reads a token's objects in an open session. Each call may be a round trip to an HSM, so this searches for
// what is wanted and avoids listing every object.
import type * as Pkcs11 from 'pkcs11js';
import { type PublicKey, sameKey } from '../../crypto/public-key.js';
import { parseCertificate } from '../../crypto/x509/certificate.js';
import { stripZeros } from '../../encoding/bytes.js';
import { der, TAG } from '../../encoding/der.js';
import { tryParse } from '../../errors.js';
import { Failure, KEY_TYPE, type ObjectQuery, type PrivateKeyQuery, type TokenObject } from './messages.js';
import { attempt, nativeNumber, nativeNumbers } from './native.js';
import { publicKeyOf } from './objects.js';

type ObjectKind = TokenObject['type'];

/** In order of preference for representing their key pair. */
const KINDS: readonly ObjectKind[] = ['public', 'cert', 'private'];

export interface Found {
  readonly handle: Pkcs11.Handle;
  readonly object: TokenObject;
}

function distinct(values: readonly string[]): string[] {
  return [...new Set(values)].filter(Boolean);
}

function isCertificate({ object }: Found): boolean {
  return object.type === 'cert';
}

/** Whether one of the keys has no certificate among these. */
function lacksCertificate(members: readonly Found[]): boolean {
  const keysOf = (some: readonly Found[]): PublicKey[] => some.flatMap(({ object }) => publicKeyOf(object) ?? []);
  const certified = keysOf(members.filter(isCertificate));
  return keysOf(members).some((key) => !certified.some((one) => sameKey(one, key)));
}

export interface TokenSession {
  readonly api: Pkcs11.PKCS11;
  readonly slot: Pkcs11.Handle;
  readonly handle: Pkcs11.Handle;
  readonly objects: SessionObjects;
}

export class SessionObjects {
  readonly #p: typeof Pkcs11;
  readonly #api: Pkcs11.PKCS11;
  readonly #session: Pkcs11.Handle;
  /** By handle, so that each object is read once. */
  readonly #known = new Map<string, Found>();

  constructor(addon: typeof Pkcs11, api: Pkcs11.PKCS11, session: Pkcs11.Handle) {
    this.#p = addon;
    this.#api = api;
    this.#session = session;
  }

  /** One at a time, because one absent attribute fails a whole call. */
  attribute(object: Pkcs11.Handle, type: number): Buffer | null {
    return attempt(() => this.#api.C_GetAttributeValue(this.#session, object, [{ type }])[0]?.value ?? null);
  }

  describe(object: Pkcs11.Handle, type: ObjectKind): TokenObject {
    const p = this.#p;
    const read = (attribute: number, applies = true): Buffer | null =>
      applies ? this.attribute(object, attribute) : null;
    const typeBytes = read(p.CKA_KEY_TYPE, type !== 'cert');
    const keyType = typeBytes && nativeNumber(typeBytes);
    const isCurve = keyType === KEY_TYPE.ec || keyType === KEY_TYPE.edwards;
    const [sign, mechanisms] = [read(p.CKA_SIGN, type === 'private'), read(p.CKA_ALLOWED_MECHANISMS, type !== 'cert')];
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
      maySign: sign?.length ? sign.some(Boolean) : null,
      // A handle is a CK_ULONG too.
      mechanisms: mechanisms?.length ? nativeNumbers(mechanisms, object.length) : null,
    };
  }

  #find(kind: ObjectKind, template: Pkcs11.Template = []): Found[] {
    const [p, api, session] = [this.#p, this.#api, this.#session];
    const classes = { public: p.CKO_PUBLIC_KEY, cert: p.CKO_CERTIFICATE, private: p.CKO_PRIVATE_KEY };
    const ofKind = { type: p.CKA_CLASS, value: classes[kind] };
    try {
      api.C_FindObjectsInit(session, [ofKind, ...template]);
    } catch {
      // For a module that cannot search by attribute, take the whole class. Every caller filters the result.
      api.C_FindObjectsInit(session, [ofKind]);
    }
    const handles: Pkcs11.Handle[] = [];
    for (let more = api.C_FindObjects(session, 64); more.length > 0; more = api.C_FindObjects(session, 64))
      handles.push(...more);
    api.C_FindObjectsFinal(session);
    return handles.map((handle) => {
      const found = this.#known.get(handle.toString('hex')) ?? { handle, object: this.describe(handle, kind) };
      this.#known.set(handle.toString('hex'), found);
      return found;
    });
  }

  #withId(kind: ObjectKind, id: string): Found[] {
    return this.#find(kind, [{ type: this.#p.CKA_ID, value: Buffer.from(id, 'hex') }]).filter(
      ({ object }) => object.id === id,
    );
  }

  /** Some tools store a label with C's closing zero. */
  #withLabel(kind: ObjectKind, label: string): Found[] {
    return [label, `${label}\0`]
      .flatMap((text) => this.#find(kind, [{ type: this.#p.CKA_LABEL, value: Buffer.from(text) }]))
      .filter(({ object }) => object.label === label);
  }

  #issuersOf({ object: { value } }: Found): Found[] {
    const issuer = value && tryParse(() => parseCertificate(value).issuer.raw);
    return issuer ? this.#find('cert', [{ type: this.#p.CKA_SUBJECT, value: issuer }]) : [];
  }

  /** The keys that a certificate is for, found by their value. Tokens write a point or a modulus in either of two ways. */
  #keysOf({ object }: Found): Found[] {
    const key = publicKeyOf(object);
    const having = (kind: ObjectKind, type: number, values: Buffer[]): Found[] =>
      values.flatMap((value) => this.#find(kind, [{ type, value }]));
    if (key?.type === 'rsa') {
      const values = [key.n, Buffer.concat([Buffer.of(0), key.n])];
      return (['public', 'private'] as const).flatMap((kind) => having(kind, this.#p.CKA_MODULUS, values));
    }
    return key && 'point' in key
      ? having('public', this.#p.CKA_EC_POINT, [der(TAG.octetString, key.point), key.point])
      : [];
  }

  #withIdsOf(members: readonly Found[]): Found[] {
    return distinct(members.map(({ object }) => object.id)).flatMap((id) => this.#allWithId(id));
  }

  #allWithId(id: string): Found[] {
    return KINDS.flatMap((kind) => this.#withId(kind, id));
  }

  /** A key pair's objects share an id, whatever their labels. Its certificate may share only the label, or neither. */
  #around({ id, object: label = '', wantsCertificate }: ObjectQuery): Set<Found> {
    const labelled = id ? [] : KINDS.flatMap((kind) => this.#withLabel(kind, label));
    const named = id ? this.#allWithId(id) : [...labelled, ...this.#withIdsOf(labelled)];
    const keys = named.every(isCertificate) ? [...new Set(named)].flatMap((one) => this.#keysOf(one)) : [];
    const pairs = [...named, ...keys, ...this.#withIdsOf(keys)];
    const labels = distinct([label, ...pairs.map(({ object }) => object.label)]);
    const found = new Set([...pairs, ...labels.flatMap((one) => this.#withLabel('cert', one))]);
    if (wantsCertificate && lacksCertificate([...found])) return new Set([...found, ...this.#find('cert')]);
    for (const member of found) for (const issuer of this.#issuersOf(member)) found.add(issuer);
    return found;
  }

  search(query: ObjectQuery): TokenObject[] {
    const found = query.id || query.object ? [...this.#around(query)] : KINDS.flatMap((kind) => this.#find(kind));
    return KINDS.flatMap((kind) => found.map(({ object }) => object).filter(({ type }) => type === kind));
  }

  isTaken(id: string, label: string): boolean {
    return KINDS.some((kind) => this.#withId(kind, id).length + this.#withLabel(kind, label).length > 0);
  }

  privateKey({ id, label, requiredLabel, modulus }: PrivateKeyQuery, isAllowed: (key: Found) => boolean): Found {
    const fits = ({ object }: Found): boolean =>
      object.label === (requiredLabel ?? object.label) &&
      (modulus && object.modulus
        ? stripZeros(object.modulus).equals(modulus)
        : object.id === id && Boolean(modulus) === (object.keyType === KEY_TYPE.rsa));
    const near = (id ? this.#withId('private', id) : label ? this.#withLabel('private', label) : []).filter(fits);
    // An RSA key is known by its modulus under any id, and a key with no id may have another label.
    const fitting = near.length > 0 ? [...new Set(near)] : this.#find('private').filter(fits);
    const keys = fitting.filter(isAllowed);
    if (keys.length === 0) throw new Failure(fitting.length > 0 ? 'not-allowed' : 'no-key');
    const [key, other] =
      keys.length > 1 && !modulus ? keys.filter(({ object }) => object.label === label) : keys.slice(0, 1);
    if (!key || other) throw new Failure('several-keys');
    return key;
  }
}
