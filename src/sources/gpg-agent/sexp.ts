// The canonical S-expressions in which gpg-agent gives keys and signatures.
import { type CurveName, EDWARDS, findCurve } from '../../crypto/algorithms.js';
import { dsaKey, ecdsaKey, edwardsKey, type PublicKey, rsaKey } from '../../crypto/public-key.js';
import { ByteReader, padInteger, stripZeros } from '../../encoding/bytes.js';
import { malformed, unsupported } from '../../errors.js';

/** Each `(name value)` list, at any depth, by its name. That is all that keys and signatures need. */
export function parseSexpFields(data: Buffer): Map<string, Buffer> {
  const reader = new ByteReader(data, "gpg-agent's answer");
  const fields = new Map<string, Buffer>();
  let atoms: Buffer[] = [];
  let depth = 0;
  do {
    let byte = reader.uint8();
    if (byte === 0x28 || byte === 0x29) {
      const [name, value] = atoms;
      if (byte === 0x29 && name && value) fields.set(name.toString('latin1'), value);
      depth += byte === 0x28 ? 1 : -1;
      atoms = [];
      continue;
    }
    let length = 0;
    for (; byte >= 0x30 && byte <= 0x39; byte = reader.uint8()) length = length * 10 + byte - 0x30;
    if (byte !== 0x3a) throw malformed("gpg-agent's answer is not an S-expression");
    atoms.push(reader.take(length));
  } while (depth > 0);
  return fields;
}

export function sexpNumber(fields: ReadonlyMap<string, Buffer>, name: string): Buffer {
  const value = fields.get(name);
  if (!value) throw malformed(`gpg-agent's answer has no ${name}`);
  return stripZeros(value);
}

const CURVE_NAMES: Readonly<Record<string, CurveName>> = {
  secp256k1: 'secp256k1',
  brainpoolP256r1: 'brainpoolP256r1',
  brainpoolP384r1: 'brainpoolP384r1',
  brainpoolP512r1: 'brainpoolP512r1',
  prime256v1: 'P-256',
};

export function parseSexpKey(data: Buffer): PublicKey {
  const fields = parseSexpFields(data);
  const number = (name: string): Buffer => sexpNumber(fields, name);
  if (fields.has('n')) return rsaKey(number('n'), number('e'));
  if (fields.has('y')) return dsaKey(number('p'), number('q'), number('g'), number('y'));
  const name = fields.get('curve')?.toString() ?? '';
  const point = number('q');
  if (/^(ed25519|1\.3\.6\.1\.4\.1\.11591\.15\.1)$/i.test(name))
    return edwardsKey('ed25519', padInteger(point.subarray(-32), 32));
  if (/^ed448$/i.test(name))
    return edwardsKey('ed448', padInteger(point.subarray(-EDWARDS.ed448.bytes), EDWARDS.ed448.bytes));
  const curve = Object.hasOwn(CURVE_NAMES, name)
    ? CURVE_NAMES[name]
    : findCurve(({ ssh }) => ssh === name.toLowerCase().replace(/[ -]/g, ''));
  if (!curve) throw unsupported('the key is on a curve that does not sign');
  return ecdsaKey(curve, point);
}
