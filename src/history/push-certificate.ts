// Push certificates: gitprotocol-pack(5). git's own GIT_PUSH_CERT_STATUS says G for an SSH key that nobody listed.
import { isObjectId } from '../git/objects.js';
import type { Context } from '../host/context.js';
import type { Guard } from './guard.js';
import { splitTrailing } from './signed-object.js';

/** Why the push's certificate does not do; null if it does. */
export async function pushCertificateFault(
  { env }: Context,
  guard: Guard,
  updates: readonly { from: string; to: string; ref: string }[],
): Promise<string | null> {
  const { GIT_PUSH_CERT: id = '', GIT_PUSH_CERT_NONCE: nonce, GIT_PUSH_CERT_NONCE_STATUS: nonceStatus } = env;
  if (!isObjectId(id)) return 'the push is not signed: run git push --signed';
  const { data } = await guard.objects.read(id);
  if (!data) return 'the push certificate is too large';
  const certificate = splitTrailing(data);
  const { status, reason } = await guard.authority.pushCertificate(certificate);
  if (status !== 'good') return `the push certificate is ${status}${reason ? `: ${reason}` : ''}`;

  const text = certificate.payload.toString();
  const blank = text.indexOf('\n\n');
  const headers = text.slice(0, blank).split('\n');
  if (blank < 0 || headers[0] !== 'certificate version 0.1') return 'what was signed is not a push certificate';
  // Over HTTP the nonce comes from an earlier request, and git calls it late as soon as a second has gone by.
  if (nonceStatus === 'SLOP')
    return `the push certificate was signed ${env.GIT_PUSH_CERT_NONCE_SLOP} s after its nonce was given, and may be a replay: an admin can allow more in receive.certNonceSlop`;
  if (nonceStatus !== 'OK' || !headers.includes(`nonce ${nonce}`))
    return `the push certificate may be a replay: its nonce is ${nonceStatus ?? 'not checked'}`;
  const listed = new Set(text.slice(blank + 2).split('\n'));
  const unlisted = updates.find(({ from, to, ref }) => !listed.has(`${from} ${to} ${ref}`));
  return unlisted ? `the push certificate does not list the update of ${unlisted.ref}` : null;
}
