// The ways in which people name OpenPGP keys.

import { foldCase } from '../../encoding/text.js';

/** A key id or fingerprint as gpg takes it: with `0x`, in groups, with `!` to insist on that very key. */
export function parseKeyId(name: string): { hex: string; exact: boolean } | null {
  const match = /^(?:0x)?([0-9a-f]{8}|[0-9a-f]{16}|[0-9a-f]{40}|[0-9a-f]{64})(!?)$/i.exec(name.replaceAll(' ', ''));
  return match ? { hex: (match[1] ?? '').toUpperCase(), exact: match[2] === '!' } : null;
}

export function hasKeyId(key: { fingerprint: string; keyId: string }, hex: string): boolean {
  return hex.length > 16 ? key.fingerprint === hex : key.keyId.endsWith(hex);
}

/** The address in `Name <email>`, or the whole of a bare address. */
export function emailOf(userId: string): string | null {
  return /<([^<>]+)>[^<>]*$/.exec(userId)?.[1] ?? (/^[^\s<>@]+@[^\s<>@]+$/.test(userId) ? userId : null);
}

/** The form in which addresses are compared. Null for a user id that has none. */
export function addressOf(userId: string): string | null {
  const email = emailOf(userId);
  return email && foldCase(email);
}

/**
 * gpg's ways to name a user id, the closest first: the first test that any user id passes decides. A part of an address
 * must start where a word does, as it need not for gpg: `an@example.com` must not pick the key of `ian@example.com`.
 */
export function userIdTests(name: string): ((userId: string) => boolean)[] {
  const wanted = name.toLowerCase();
  const has = (part: string) => (userId: string) => userId.toLowerCase().includes(part);
  if (name.startsWith('=')) return [(userId) => userId === name.slice(1)];
  if (name.startsWith('*')) return [has(wanted.slice(1))];
  if (name.startsWith('@')) return [(userId) => has(wanted.slice(1))(emailOf(userId) ?? '')];
  const email = emailOf(wanted.replace(/^<[^>]*$/, '$&>'));
  if (!email) return [has(wanted)];
  const hasAddress = (userId: string): boolean => emailOf(userId.toLowerCase()) === email;
  if (email === wanted)
    return [
      hasAddress,
      (userId) =>
        userId
          .toLowerCase()
          .split(/[\s<(]/)
          .some((word) => word.startsWith(email)),
    ];
  return wanted.startsWith('<') ? [hasAddress] : [has(wanted), hasAddress];
}
