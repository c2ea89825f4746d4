// What a seal may keep where git's settings demand evidence.
import { expect, test } from 'vitest';
import { SealedAuthority } from '../../../src/policy/sealed/authority.js';

const sealed = new SealedAuthority({
  sources: { settings: { stated: { requireAttestation: true } } },
  hasLanded: (id) => id === 'landed',
});
const SIGNED = { details: { format: 'ssh' } };

test.each([
  ['a retired key that has evidence', 'new', { ...SIGNED, status: 'expired' }, true],
  ['such a key where it is not allowed', 'new', { ...SIGNED, status: 'not-allowed' }, true],
  ['a retired key that has none', 'new', { ...SIGNED, status: 'expired', unattested: 'no evidence' }, false],
  ['a revoked key, whose evidence is not looked at', 'new', { ...SIGNED, status: 'revoked' }, false],
  ['no signature', 'new', { status: 'unsigned', details: null }, false],
  ['no signature, if that has landed before', 'landed', { status: 'unsigned', details: null }, true],
])('%s', (_, id, verdict, isKept) => expect(sealed.mayKeep({ object: { id }, verdict })).toBe(isKept));
