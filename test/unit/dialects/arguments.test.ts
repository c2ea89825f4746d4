import fc from 'fast-check';
import { expect, test } from 'vitest';
import { callerOf } from '../../../src/dialects/callers.js';
import { parseArguments as parseGpg } from '../../../src/dialects/gpg/arguments.js';
import { parseArguments as parseSsh } from '../../../src/dialects/ssh-keygen/arguments.js';
import { parseConfigList } from '../../../src/git/settings.js';
import { forAll, mutated, resultOrTypedError } from '../../support/property.js';

const value = fc.oneof(fc.string(), fc.constantFrom('-Y', '--verify', '--', '-', ''));

test('a key name is never taken for an option, whatever it looks like', () =>
  forAll([value], (key) => {
    const gpg = ['--status-fd=2', '-bsau', key];
    const ssh = ['-Y', 'sign', '-n', 'git', '-f', key, 'file'];
    expect([callerOf(gpg), parseGpg(gpg).command, parseGpg(gpg).options.get('local-user')]).toEqual([
      'gpg',
      'detach-sign',
      key,
    ]);
    expect([callerOf(ssh), parseSsh(ssh).options.get('f'), parseSsh(ssh).operands]).toEqual([
      'ssh-keygen',
      key,
      ['file'],
    ]);
  }));

test('damaged command lines are read or refused', () =>
  forAll(
    [mutated('--keyid-format=long --status-fd=1 --verify sig -', '-Y verify -n git -f a -I p -s s -Overify-time=1')],
    async (line) => {
      for (const parse of [parseGpg, parseSsh]) await resultOrTypedError(() => parse(line.toString().split(' ')));
    },
    1000,
  ));

test("git's list of settings keeps values whole, line ends included", () =>
  forAll([fc.array(fc.string({ unit: fc.constantFrom('a', '\n', '=', ' ') }), { minLength: 1 })], (values) => {
    expect(parseConfigList(`${values.map((text) => `a.B.c\n${text}\0`).join('')}a.flag\0`)).toEqual(
      new Map([
        ['a.B.c', values],
        ['a.flag', [null]],
      ]),
    );
  }));
