// The ways in which people name OpenPGP keys.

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

/**
 * gpg's ways to name a user id. A name with an address must match the address in full, where gpg would take a part:
 * `an@example.com` must not pick the key of `ian@example.com`.
 */
export function matchesUserId(userId: string, name: string): boolean {
  if (name.startsWith('=')) return userId === name.slice(1);
  const [text, wanted] = [userId.toLowerCase(), name.toLowerCase()];
  if (wanted.startsWith('@')) return emailOf(text)?.includes(wanted.slice(1)) ?? false;
  if (wanted.startsWith('*')) return text.includes(wanted.slice(1));
  const email = emailOf(wanted);
  return email ? emailOf(text) === email : text.includes(wanted);
}
