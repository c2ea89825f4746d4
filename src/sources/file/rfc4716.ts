// The public key files of PuTTY and `ssh-keygen -e`: RFC 4716. sshpk cannot write them, and reads neither a header that
// is continued on the next line nor a FIDO key.
import { parseIdentity, type SshIdentity } from '../../crypto/ssh/identity.js';
import { parseBase64 } from '../../encoding/bytes.js';
import { malformed } from '../../errors.js';

function readBody(body: string): SshIdentity {
  const lines = body.replace(/\\[ \t]*\n/g, '').split('\n');
  const base64 = lines.filter((line) => !line.includes(':')).join('');
  const blob = parseBase64(base64.replace(/\s/g, ''));
  if (!blob) throw malformed('the SSH public key is damaged');
  return parseIdentity(blob);
}

/** Every such key in the text, and the text around them. */
export function splitRfc4716(text: string): { identities: SshIdentity[]; outside: string } {
  const parts = text.split(/---- (?:BEGIN|END) SSH2 PUBLIC KEY ----/);
  return {
    identities: parts.filter((_, index) => index % 2 === 1).map(readBody),
    outside: parts.map((part, index) => (index % 2 === 0 ? part : part.replace(/[^\n]/g, ''))).join(''),
  };
}

export function encodeRfc4716({ blob }: SshIdentity): string {
  const lines = blob.toString('base64').match(/.{1,70}/g) ?? [];
  return ['---- BEGIN SSH2 PUBLIC KEY ----', ...lines, '---- END SSH2 PUBLIC KEY ----\n'].join('\n');
}
