// Certificates, CRLs and CMS signatures put together in this process, for tests that need hundreds or odd ones.

import { createHash, sign } from 'node:crypto';
import { encodeArmor } from '../../src/encoding/armor.js';
import { uint32 } from '../../src/encoding/bytes.js';
import { der, derInteger, derOid, derSequence } from '../../src/encoding/der.js';
import { compactTime } from '../../src/encoding/time.js';
import { newKeyPair } from './key-pairs.js';

export const DAY = 86400;
export const NOW = Math.floor(Date.now() / 1000);
const ECDSA = derSequence(derOid('2a8648ce3d040302'));
const SHA256 = derSequence(derOid('608648016503040201'));
const DATA = derOid('2a864886f70d010701');
const TRUE = der(1, Buffer.of(0xff));

const integer = (value) => derInteger(uint32(value));
const count = (tag, value) => (value === undefined ? [] : [der(tag, Buffer.of(value))]);
const time = (seconds) => der(0x17, Buffer.from(compactTime(seconds).slice(2)));
/** A common name, null for no name, or the attributes by their OIDs. */
export const dn = (name) =>
  derSequence(
    ...Object.entries(typeof name === 'string' ? { 550403: name } : (name ?? {})).map(([oid, text]) =>
      der(0x31, derSequence(derOid(oid), der(0x0c, Buffer.from(text)))),
    ),
  );
const extension = (oid, value, critical = true) => derSequence(derOid(oid), ...(critical ? [TRUE] : []), der(4, value));
const signed = (content, by) =>
  derSequence(content, ECDSA, der(3, Buffer.of(0), sign('sha256', content, by.privateKey)));

/** `email:…`, `dns:…`, `uri:…`, `ip:HEX`, or `utf8:…` for an address beyond ASCII. */
function generalName(text) {
  const [, kind, value] = /^(\w+):(.*)$/s.exec(text);
  if (kind === 'utf8') return der(0xa0, derOid('2b06010505070809'), der(0xa0, der(0x0c, Buffer.from(value))));
  if (kind === 'ip') return der(0x87, Buffer.from(value, 'hex'));
  return der({ email: 0x81, dns: 0x82, uri: 0x86 }[kind], Buffer.from(value));
}
const pointName = (uri) => der(0xa0, der(0xa0, generalName(`uri:${uri}`)));
/** 0 is anyPolicy. */
const policy = (number) => derOid(number === 0 ? '551d2000' : `88370${number}`);

/** A name with a key. Several certificates may be for the same one. */
export function party(name, keys = newKeyPair('ec', { namedCurve: 'P-256' })) {
  const spki = keys.publicKey.export({ type: 'spki', format: 'der' });
  return { ...keys, name, spki, keyId: createHash('sha1').update(spki).digest() };
}

function extensionsOf(holder, issuer, options) {
  const { ca, pathLength, names, permitted = [], excluded = [], policies, mappings, point, more = [] } = options;
  const { requirePolicy, noMapping, noAny, keyIds = true, optional = [] } = options;
  const subtrees = (tag, bases) =>
    bases.length > 0 ? [der(tag, ...bases.map((base) => derSequence(generalName(base))))] : [];
  const constraints = [...count(0x80, requirePolicy), ...count(0x81, noMapping)];
  return [
    ca && extension('551d13', derSequence(TRUE, ...count(2, pathLength))),
    keyIds && extension('551d0e', der(4, holder.keyId), false),
    keyIds && extension('551d23', derSequence(der(0x80, issuer.keyId)), false),
    names && extension('551d11', derSequence(...names.map(generalName)), false),
    permitted.length + excluded.length > 0 &&
      extension('551d1e', derSequence(...subtrees(0xa0, permitted), ...subtrees(0xa1, excluded))),
    policies && extension('551d20', derSequence(...policies.map((one) => derSequence(policy(one))))),
    mappings && extension('551d21', derSequence(...mappings.map((pair) => derSequence(...pair.map(policy))))),
    constraints.length > 0 && extension('551d24', derSequence(...constraints)),
    noAny !== undefined && extension('551d36', integer(noAny)),
    point && extension('551d1f', derSequence(derSequence(pointName(point))), false),
    ...more.map(([oid, hex]) => extension(oid, Buffer.from(hex, 'hex'))),
    ...optional.map(([oid, value]) => extension(oid, value, false)),
  ].filter(Boolean);
}

let serials = 0;

export function certify(holder, issuer, options = {}) {
  const { from = NOW - 100 * DAY, to = NOW + 100 * DAY } = options;
  const { serial = ++serials } = options;
  const extensions = extensionsOf(holder, issuer, options);
  const content = derSequence(
    der(0xa0, integer(2)),
    integer(serial),
    ECDSA,
    dn(issuer.name),
    derSequence(time(from), time(to)),
    dn(holder.name),
    holder.spki,
    ...(extensions.length > 0 ? [der(0xa3, derSequence(...extensions))] : []),
  );
  const data = signed(content, issuer);
  const fingerprint = createHash('sha1').update(data).digest('hex').toUpperCase();
  return { holder, issuer, serial, der: data, fingerprint, pem: encodeArmor('CERTIFICATE', data) };
}

const SCOPES = { users: 0x81, authorities: 0x82, attributes: 0x85 };

/** `revoked` has certificates, or pairs of one and a reason code. `only` is a name in `SCOPES`. */
export function revocationList(
  issuer,
  {
    revoked = [],
    from = NOW - DAY,
    to = NOW + DAY,
    number = 1,
    deltaOf,
    point,
    indirect,
    only,
    more = [],
    onEntries = [],
  } = {},
) {
  const entries = revoked
    .map((entry) => [entry].flat())
    .map(([{ serial, issuer: itsIssuer }, reason = 1]) =>
      derSequence(
        integer(serial),
        time(from),
        derSequence(
          extension('551d15', der(0x0a, Buffer.of(reason)), false),
          ...(indirect ? [extension('551d1d', derSequence(der(0xa4, dn(itsIssuer.name))))] : []),
          ...onEntries.map(([oid, value]) => extension(oid, value)),
        ),
      ),
    );
  const extensions = [
    extension('551d23', derSequence(der(0x80, issuer.keyId)), false),
    number !== null && extension('551d14', integer(number), false),
    deltaOf && extension('551d1b', integer(deltaOf)),
    indirect && extension('551d1c', derSequence(der(0x84, Buffer.of(0xff)))),
    only && extension('551d1c', derSequence(der(SCOPES[only], Buffer.of(0xff)))),
    point && extension('551d1c', derSequence(pointName(point))),
    ...more.map(([oid, value]) => extension(oid, value)),
  ].filter(Boolean);
  const content = derSequence(
    integer(1),
    ECDSA,
    dn(issuer.name),
    time(from),
    ...(to === null ? [] : [time(to)]),
    ...(entries.length > 0 ? [der(0x30, Buffer.concat(entries))] : []),
    der(0xa0, derSequence(...extensions)),
  );
  return encodeArmor('X509 CRL', signed(content, issuer));
}

const attribute = (oid, ...values) => derSequence(derOid(`2a864886f70d0109${oid}`), der(0x31, ...values));
const sha256 = (data) => der(4, createHash('sha256').update(data).digest());

/** `type` and `carried` are the content's. `tokensFor` gives the timestamp tokens for the signature's value. */
function signedData(data, certificate, enclosed, { type = DATA, carried = [], more, byKeyId, tokensFor }) {
  const attributes = [attribute('03', type), more, attribute('04', sha256(data))];
  const value = sign('sha256', der(0x31, ...attributes), certificate.holder.privateKey);
  const signer = derSequence(
    integer(byKeyId ? 3 : 1),
    byKeyId
      ? der(0x80, certificate.holder.keyId)
      : derSequence(dn(certificate.issuer.name), integer(certificate.serial)),
    SHA256,
    der(0xa0, ...attributes),
    ECDSA,
    der(4, value),
    ...(tokensFor ? [der(0xa1, ...tokensFor(value).map((token) => attribute('10020e', token)))] : []),
  );
  const certificates = der(0xa0, ...enclosed.map((one) => one.der));
  const parts = [integer(1), der(0x31, SHA256), derSequence(type, ...carried), certificates, der(0x31, signer)];
  return derSequence(derOid('2a864886f70d010702'), der(0xa0, derSequence(...parts)));
}

/** A detached signature by the holder of `certificate`, with just the certificates in `enclosed`. */
export function signData(data, certificate, enclosed, { at = NOW, ...options } = {}) {
  const signature = signedData(data, certificate, enclosed, { ...options, more: attribute('05', time(at)) });
  return encodeArmor('SIGNED MESSAGE', signature);
}

/** An RFC 3161 token over a signature's value. */
export function timestampToken(value, authority, at) {
  const stamped = [derSequence(SHA256, sha256(value)), integer(1), der(0x18, Buffer.from(compactTime(at)))];
  const content = derSequence(integer(1), policy(1), ...stamped);
  return signedData(content, authority, [authority], {
    type: derOid('2a864886f70d0109100104'),
    carried: [der(0xa0, der(4, content))],
    more: attribute('10022f', derSequence(derSequence(derSequence(sha256(authority.der))))),
  });
}
