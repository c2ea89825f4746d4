import fc from 'fast-check';
import { expect, test } from 'vitest';
import { armorChecksum, encodeArmor, parseArmor } from '../../../src/encoding/armor.js';
import { ByteReader, stripZeros, uint32 } from '../../../src/encoding/bytes.js';
import {
  der,
  derInteger,
  derSequence,
  derUnsigned,
  parseDerSequence,
  parseDerValues,
} from '../../../src/encoding/der.js';
import { jsonLine, percentEscape, percentUnescape, printable } from '../../../src/encoding/escape.js';
import { encodeMpi, encodePacket, parsePackets, readMpi } from '../../../src/encoding/packets.js';
import { matchesPattern } from '../../../src/encoding/patterns.js';
import { SshReader, sshMpints, sshStrings } from '../../../src/encoding/ssh-wire.js';
import { decodeText, firstLine, unescapeKeyText, unwrapBase64 } from '../../../src/encoding/text.js';
import { isoTime, parseSshTime } from '../../../src/encoding/time.js';
import { bytes, forAll, mutated, resultOrTypedError } from '../../support/property.js';

const anyText = fc.string({
  unit: fc.oneof(fc.string({ unit: 'binary', minLength: 1, maxLength: 1 }), fc.constantFrom(...'\n\r\x1b\x9b\u202e%')),
});
const sized = fc
  .constantFrom(0, 1, 127, 128, 191, 192, 255, 256, 8383, 8384, 70000)
  .map((size) => Buffer.alloc(size, 7));

test('armor comes back as it went in', () =>
  forAll(
    [
      fc.constantFrom('PGP SIGNATURE', 'SSH SIGNATURE'),
      bytes({ minLength: 1, maxLength: 300, size: 'max' }),
      fc.boolean(),
    ],
    (label, data, flat) => {
      const text = encodeArmor(label, data, { checksum: label.startsWith('PGP') }).repeat(2);
      expect(parseArmor(flat ? text.replaceAll('\n', ' ') : text).blocks).toMatchObject([
        { label, data },
        { label, data },
      ]);
    },
  ));

test('the CRC-24 has its published check value', () => {
  expect(Buffer.from(armorChecksum(Buffer.from('123456789')), 'base64').toString('hex')).toBe('21cf02');
});

test('SSH strings, DER and OpenPGP packets come back as they went in', () =>
  forAll([fc.array(fc.oneof(bytes(), sized), { maxLength: 4 })], (values) => {
    const hex = (list) => list.map((value) => value.toString('hex'));
    expect(hex(new SshReader(sshStrings(...values), '').all((reader) => reader.string()))).toEqual(hex(values));
    expect(
      hex(parseDerValues(Buffer.concat(values.map((value) => der(4, value)))).map(({ content }) => content)),
    ).toEqual(hex(values));
    expect(
      hex(parsePackets(Buffer.concat(values.map((body) => encodePacket({ tag: 13, body })))).map(({ body }) => body)),
    ).toEqual(hex(values));
  }));

test('integers come back without their leading zeros in each encoding', () =>
  forAll([bytes()], (integer) => {
    const read = [
      new SshReader(sshMpints(integer), '').mpint(),
      derUnsigned(parseDerSequence(derSequence(derInteger(integer)))[0]),
      readMpi(new ByteReader(encodeMpi(integer), '')),
    ];
    expect(read).toEqual(Array(3).fill(stripZeros(integer)));
  }));

test('damaged armor, DER, packets and text end in a result or a typed error', () => {
  const content = Buffer.alloc(200, 1);
  const samples = [
    encodeArmor('PGP X', content, { checksum: true }),
    derSequence(der(4, content)),
    encodePacket({ tag: 2, body: content }),
  ];
  return forAll(
    [fc.oneof(mutated(...samples), bytes())],
    async (data) => {
      const text = decodeText(data);
      expect(text).not.toMatch(/^\ufeff/);
      for (const parse of [
        () => parseArmor(unescapeKeyText(text)),
        () => unwrapBase64(text),
        () => parseDerSequence(data),
        () => parsePackets(data),
      ]) {
        await resultOrTypedError(parse);
      }
    },
    2000,
  );
});

test('a megabyte of one character takes no parser long', async () => {
  for (const unit of ['\r', ' ', '\\', '-----BEGIN A-----', '# -----BEGIN A-----', 'A', ':', '\ufeff']) {
    const text = unescapeKeyText(
      decodeText(Buffer.from(`-----BEGIN B-----${unit.repeat(1e6 / unit.length)}x-----END B-----`)),
    );
    expect((await resultOrTypedError(() => parseArmor(text)))?.blocks.length ?? 0).toBeLessThan(2);
  }
});

test('text is the same in UTF-8 and UTF-16', () =>
  forAll([fc.string({ unit: 'grapheme' }).filter((text) => !/[\r\ufeff]/.test(text))], (text) => {
    const marked = `\ufeff${text}`;
    for (const data of [Buffer.from(marked), Buffer.from(marked, 'utf16le'), Buffer.from(marked, 'utf16le').swap16()])
      expect(decodeText(data)).toBe(text);
  }));

test('a passphrase keeps its bytes and blanks', () => {
  expect(firstLine(Buffer.from(' \xe9 \r\nmore', 'latin1'))).toEqual(Buffer.from(' \xe9 ', 'latin1'));
  expect(firstLine(Buffer.from('\ufeffé\r\n', 'utf16le'))).toEqual(Buffer.from('é'));
});

test('escaped text has no control characters, and loses nothing', () =>
  forAll([anyText], (text) => {
    for (const escaped of [printable(text), percentEscape(text), jsonLine(text).slice(0, -1)])
      expect(escaped).not.toMatch(/[\p{Cc}\u202e\u2028]/u);
    expect(percentUnescape(Buffer.from(percentEscape(text))).toString()).toBe(text);
    expect(JSON.parse(jsonLine(text))).toBe(text);
  }));

test('patterns match as the equivalent regular expression does', () => {
  const over = (letters) => fc.string({ unit: fc.constantFrom(...letters), maxLength: 7 });
  return forAll(
    [over('ab*'), over('ab*?')],
    (name, pattern) => {
      expect(matchesPattern(name, pattern)).toBe(
        new RegExp(`^${pattern.replaceAll('?', '.').replaceAll('*', '.*')}$`).test(name),
      );
    },
    3000,
  );
});

test('times come back as they went in, in any zone', () =>
  forAll([fc.integer({ min: 86400, max: 2 ** 33 }), fc.integer({ min: -12, max: 14 })], (time, hours) => {
    const digits = (at) => isoTime(at).replace(/\D/g, '');
    expect(parseSshTime(`${digits(time)}Z`, () => hours * 3600)).toBe(time);
    expect(parseSshTime(digits(time + hours * 3600), () => hours * 3600)).toBe(time);
  }));

test('a number of 32 bits comes back as it went in, and no other is written', () => {
  for (const [value, hex] of [
    [0, '00000000'],
    [0x01020304, '01020304'],
    [2 ** 31, '80000000'],
    [2 ** 32 - 1, 'ffffffff'],
  ])
    expect([uint32(value).toString('hex'), new ByteReader(Buffer.from(hex, 'hex'), 'it').uint32()]).toEqual([
      hex,
      value,
    ]);
  for (const value of [-1, 2 ** 32]) expect(() => uint32(value)).toThrow(RangeError);
  expect(() => new ByteReader(Buffer.alloc(3), 'it').uint32()).toThrow('it is cut short');
});
