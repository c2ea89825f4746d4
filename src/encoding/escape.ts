// Names come from keys, commits and settings. These functions keep them text wherever they are shown.

// Control characters, line separators, and the marks that hide or reorder text.
// biome-ignore lint/suspicious/noControlCharactersInRegex: finding them is the point
const UNSAFE = /[\x00-\x1f\x7f-\x9f\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ufeff]/g;

function hexCode(character: string, digits: number): string {
  return character.charCodeAt(0).toString(16).padStart(digits, '0');
}

/** One line that cannot move the cursor, change colours or start another line. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (found) => (found <= '\xff' ? `\\x${hexCode(found, 2)}` : `\\u${hexCode(found, 4)}`));
}

/** The escaping of gpg's status lines and of Assuan. */
export function percentEscape(text: string): string {
  return text.replaceAll('%', '%25').replace(UNSAFE, encodeURIComponent);
}

export function percentUnescape(data: Buffer): Buffer {
  const decode = (_: string, hex: string): string => String.fromCharCode(Number.parseInt(hex, 16));
  return Buffer.from(data.toString('latin1').replace(/%([0-9a-f]{2})/gi, decode), 'latin1');
}

/** JSON that is also safe on a terminal: `JSON.stringify` leaves DEL, C1 controls and reordering marks as they are. */
export function jsonLine(value: unknown): string {
  return `${JSON.stringify(value).replace(UNSAFE, (found) => `\\u${hexCode(found, 4)}`)}\n`;
}

/** One word of a command for a POSIX shell. */
export function shellWord(text: string): string {
  return /^(~\/)?[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** One word of a command in a hint. On Windows it is safe to paste into cmd, PowerShell and Git Bash alike. */
export function hintWord(platform: NodeJS.Platform, text: string): string {
  if (platform !== 'win32') return shellWord(text);
  // Git Bash would take backslashes for escapes, and Windows takes either slash.
  const word = /^([a-z]:|\\)\\/i.test(text) ? text.replaceAll('\\', '/') : text;
  if (/^\w[\w@+:./-]*$/.test(word)) return word;
  // No quoting keeps these as text in all three shells, so each is left for the user to fill in.
  return `"${word.replace(/["%!$`\u201c-\u201e]|\\(?=\\|$)/g, '?')}"`;
}

/** Makes a message safe to pass through a Windows batch file, which may use it without quotes. */
export function batchText(text: string): string {
  return text.replaceAll('"', "'").replace(/[%!^&|<>]/g, (found) => `\\x${hexCode(found, 2)}`);
}
