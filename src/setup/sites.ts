// Where the hosting sites want a public key, so that they show commits as verified.
import type { Format } from '../crypto/signer.js';
import type { Context } from '../host/context.js';
import { say } from './changes.js';

const PLACES: Readonly<Record<Format, readonly string[]>> = {
  ssh: [
    'GitHub  Settings > SSH and GPG keys > New SSH key, with the key type "Signing Key"',
    'GitLab  Edit profile > SSH Keys, with the usage type "Signing"',
    'Gitea   Settings > SSH / GPG Keys > Add Key, then Verify',
  ],
  openpgp: [
    'GitHub  Settings > SSH and GPG keys > New GPG key',
    'GitLab  Edit profile > GPG Keys',
    'Gitea   Settings > SSH / GPG Keys > Manage GPG Keys',
  ],
  x509: [
    'GitHub  takes no upload: the certificate must come from a public authority',
    'GitLab  takes no upload: the server must trust the authority',
    'Gitea   does not check X.509 signatures',
  ],
};

export function showPublicKey(context: Context, format: Format, text: string): void {
  say(context, '', ...text.trimEnd().split('\n'), '');
  say(context, 'For a hosting site to show them as verified:', ...PLACES[format].map((place) => `  ${place}`));
}
