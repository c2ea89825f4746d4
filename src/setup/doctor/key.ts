// Checks of the signing key that need no signature: its file's permissions, its addresses and its expiry.

import { emailOf } from '../../crypto/openpgp/names.js';
import { renewalCommand } from '../../crypto/openpgp/selection.js';
import type { Format, Signer } from '../../crypto/signer.js';
import { parseIdentity } from '../../crypto/ssh/identity.js';
import { chainFor } from '../../crypto/x509/selection.js';
import { asBuffer } from '../../encoding/bytes.js';
import { hintWord } from '../../encoding/escape.js';
import { foldCase } from '../../encoding/text.js';
import { formatTime } from '../../encoding/time.js';
import { openPgpKeysOf } from '../../formats/openpgp/sign-data.js';
import { statIfVisible } from '../../host/files/reading.js';
import { openConfigured } from '../../keys/configured.js';
import { openFiles } from '../../keys/open.js';
import { isBeyondSshKeygen } from '../signed-push.js';
import { type Diagnoses, diagnosis } from './diagnosis.js';
import { configCommand, type Patient } from './settings.js';

const WARNING_SECONDS = 30 * 86400;

export async function* checkPermissions(patient: Patient): Diagnoses {
  const { context, settings } = patient;
  if (context.platform === 'win32') return;
  const names = [...(await settings.all('user.signingKey')).slice(-1), ...(await settings.all('keysign.key'))];
  for (const name of new Set(names.map((text) => text.replace(/(-cert)?\.pub$/, '')))) {
    const opened = await openConfigured(patient, name, openFiles);
    if (!('holding' in opened)) continue;
    const { holding, origin } = opened;
    const isPrivate = holding.kind === 'openpgp' ? holding.signers.size > 0 : holding.kind !== 'public';
    if (isPrivate && origin.path && (statIfVisible(origin.path)?.mode ?? 0) & 0o044)
      yield diagnosis(
        'key',
        'fault',
        `others can read the private key ${origin.path}`,
        `run: chmod 600 ${hintWord(context.platform, origin.path)}`,
      );
  }
}

/** For the SSH format. It is a fault only where git signs pushes by default. */
export async function* checkSignedPush(patient: Patient): Diagnoses {
  const { settings, setup } = patient;
  const name = await settings.get('user.signingKey');
  if (!name || !(await isBeyondSshKeygen(patient, name))) return;
  const isWanted = (await settings.get('push.gpgSign')) === 'if-asked' || (await settings.flag('push.gpgSign', false));
  yield diagnosis(
    'key',
    isWanted ? 'fault' : 'note',
    'git push --signed fails, because git runs ssh-keygen on user.signingKey, and that does not know such a key',
    `to put the public key there, and this name in keysign.key, run: ${setup}`,
  );
}

interface Claims {
  readonly emails: readonly string[];
  readonly expires: number | null;
  readonly renewal: string;
}

/** Null for a plain SSH key, which says nothing of its owner. */
export function claimsOf(signer: Signer, format: Format, now: number): Claims | null {
  switch (format) {
    case 'ssh': {
      const data = signer.certificates?.find((certificate) => certificate.format === 'ssh')?.data;
      const certificate = data && parseIdentity(asBuffer(data)).certificate;
      const renewal = 'ask your SSH authority for a new certificate';
      return certificate ? { emails: certificate.principals, expires: certificate.validBefore, renewal } : null;
    }
    case 'openpgp': {
      const [found] = openPgpKeysOf(signer, now);
      if (!found) return null;
      const renewal = `outside the GnuPG home, renew it with keysign key cert --format openpgp --expires 1y > NEW-FILE; inside, run: ${renewalCommand(found)}`;
      return {
        emails: found.certificate.userIds.flatMap((userId) => emailOf(userId) ?? []),
        expires: found.key.expires,
        renewal,
      };
    }
    case 'x509': {
      const chain = chainFor(signer.publicKey, signer.certificates, now);
      const renewal = 'name a new one in keysign.certificate; to ask for it, run: keysign key csr';
      return { emails: chain[0].emails, expires: Math.min(...chain.map(({ notAfter }) => notAfter)), renewal };
    }
  }
}

export async function* checkClaims(
  { context, entries }: Patient,
  signer: Signer,
  format: Format,
  email: string,
): Diagnoses {
  const now = context.clock.now();
  const claims = claimsOf(signer, format, now);
  if (!claims) return;
  const { emails, expires, renewal } = claims;
  const command = configCommand(
    context,
    entries.findLast(({ name }) => name === 'user.email'),
  );
  yield emails.some((other) => foldCase(other) === foldCase(email))
    ? diagnosis('identity', 'ok', `the key carries the committer's address, ${email}`)
    : diagnosis(
        'identity',
        'fault',
        `the committer is ${email}, and the key is for ${emails.join(', ') || 'no address'}`,
        emails[0]?.includes('@')
          ? `name another key; or, to commit under its address, run: ${command} user.email ${hintWord(context.platform, emails[0])}`
          : renewal,
      );
  if (expires === null || expires > now + 100 * 365 * 86400) yield diagnosis('expiry', 'ok', 'it does not expire');
  else if (expires > now + WARNING_SECONDS) yield diagnosis('expiry', 'ok', `it is valid until ${formatTime(expires)}`);
  else
    yield diagnosis(
      'expiry',
      'fault',
      `it ${expires > now ? 'expires' : 'expired'} on ${formatTime(expires)}`,
      renewal,
    );
}
