// DER for the Sigstore mock. It is plain JavaScript and uses nothing in src/, so that the benchmarks can load it too.

import { createHash, randomBytes, sign } from 'node:crypto';
import { newKeyPair } from '../key-pairs.js';

export const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
export const sha256 = (...parts) =>
  createHash('sha256')
    .update(join(...parts))
    .digest();
export const bigEndian = (value, size) =>
  Buffer.from(
    BigInt(value)
      .toString(16)
      .padStart(2 * size, '0'),
    'hex',
  );

export function der(tag, ...parts) {
  const content = join(...parts);
  const { length } = content;
  return join([tag], length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length], content);
}

export const sequence = (...parts) => der(0x30, ...parts);
export const oid = (hex) => der(6, Buffer.from(hex, 'hex'));
export const digits = (time) => new Date(time * 1000).toISOString().replace(/[-:T]|\.000/g, '');
export const utcTime = (time) => der(0x17, digits(time).slice(2));
export const pem = (label, data) =>
  `-----BEGIN ${label}-----\n${data.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;

export const TRUE = der(1, [0xff]);
export const SHA256 = sequence(oid('608648016503040201'));
export const extension = (id, value, critical = false) => sequence(oid(id), critical ? TRUE : [], der(4, value));

export function keyPair(type = 'ec', options = { namedCurve: 'P-256' }) {
  const pair = newKeyPair(type, options);
  const spki = pair.publicKey.export({ type: 'spki', format: 'der' });
  return { ...pair, spki, id: sha256(spki) };
}

const nameOf = (text) => sequence(text ? der(0x31, sequence(oid('550403'), der(0x0c, text))) : []);

/** `finish` may add extensions, and is given the certificate's content without them. */
export function certify(holder, issuer, { from, to, extensions, finish = () => [] }) {
  const [serial, algorithm] = [der(2, [1], randomBytes(15)), sequence(oid('2a8648ce3d040303'))];
  const keyIds = [
    extension('551d0e', der(4, sha256(holder.spki).subarray(0, 20))),
    extension('551d23', sequence(der(0x80, sha256(issuer.spki).subarray(0, 20)))),
  ];
  const contentWith = (more) =>
    sequence(
      der(0xa0, der(2, [2])),
      serial,
      algorithm,
      nameOf(issuer.name),
      sequence(utcTime(from), utcTime(to)),
      nameOf(holder.name),
      holder.spki,
      der(0xa3, sequence(...keyIds, ...extensions, ...more)),
    );
  const content = contentWith(finish(contentWith([])));
  const data = sequence(content, algorithm, der(3, [0], sign('sha384', content, issuer.privateKey)));
  return {
    ...holder,
    der: data,
    pem: pem('CERTIFICATE', data),
    serial,
    signerId: sequence(nameOf(issuer.name), serial),
  };
}

/** A CRL that revokes one certificate. */
export function revocationList(issuer, { serial }, time) {
  const algorithm = sequence(oid('2a8648ce3d040303'));
  const entries = sequence(sequence(serial, utcTime(time)));
  const content = sequence(der(2, [1]), algorithm, nameOf(issuer.name), utcTime(time), entries);
  return pem('X509 CRL', sequence(content, algorithm, der(3, [0], sign('sha384', content, issuer.privateKey))));
}

export const attribute = (id, value) => sequence(oid(id), der(0x31, value));
const DATA = '2a864886f70d010701';

/** CMS signed data. With a `type` it holds its content. `unsigned` gives attributes for the signed ones and their signature. */
export function signedData(content, certificate, { time, type, unsigned = () => [] }) {
  const attributes = [
    attribute('2a864886f70d010903', oid(type ?? DATA)),
    attribute('2a864886f70d010905', utcTime(time)),
    attribute('2a864886f70d010904', der(4, sha256(content))),
  ];
  const signature = sign('sha256', der(0x31, ...attributes), certificate.privateKey);
  const more = unsigned(der(0x31, ...attributes), signature);
  const signer = sequence(
    der(2, [1]),
    certificate.signerId,
    SHA256,
    der(0xa0, ...attributes),
    sequence(oid('2a8648ce3d040302')),
    der(4, signature),
    more.length > 0 ? der(0xa1, ...more) : [],
  );
  const enclosed = sequence(oid(type ?? DATA), type ? der(0xa0, der(4, content)) : []);
  const body = sequence(
    der(2, [type ? 3 : 1]),
    der(0x31, SHA256),
    enclosed,
    der(0xa0, certificate.der),
    der(0x31, signer),
  );
  return sequence(oid('2a864886f70d010702'), der(0xa0, body));
}
