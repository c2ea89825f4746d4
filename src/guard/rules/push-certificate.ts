// keysign.requirePushCert: the push itself must be signed. See gitprotocol-pack(5). The certificate is verified here,
// because git's own GIT_PUSH_CERT_STATUS says G for an SSH key that nobody has listed.
import { KeysignError } from '../../errors.js';
import { isObjectId } from '../../git/objects.js';
import { splitTrailing } from '../../history/signed-object.js';
import type { Judging } from '../judging.js';
import { type Rule, refuseRef } from './rule.js';

/** A push that only deletes needs no signers, unless the server or the policy in force may ask for a certificate. */
async function isRequired(judging: Judging): Promise<boolean> {
  const { settings, refs, updates } = judging.change;
  if (settings.stated.requirePushCert) return true;
  const needsSigners =
    refs.refs.has(settings.policyRef ?? '') || updates.some(({ isGuarded, tip }) => isGuarded && tip);
  return needsSigners && (await judging.inspector()).authority.terms.requirePushCert;
}

async function requireSupport({ settings, change }: Judging): Promise<void> {
  if (change.push?.hook === 'update')
    throw new KeysignError(
      'settings',
      'keysign.requirePushCert is set, and git shows no certificate to the update hook',
      'use the pre-receive hook: keysign hook install pre-receive',
    );
  if ((await settings.get('receive.certNonceSeed')) === null)
    throw new KeysignError(
      'settings',
      'keysign.requirePushCert is set, and without receive.certNonceSeed git takes no signed push',
      'on the server, set receive.certNonceSeed to a secret',
    );
}

/** Why the push's certificate does not do; null if it does, or if none is needed. */
async function certificateFault(judging: Judging): Promise<string | null> {
  if (!(await isRequired(judging))) return null;
  await requireSupport(judging);
  const { env } = judging.context;
  const { GIT_PUSH_CERT: id = '', GIT_PUSH_CERT_NONCE: nonce, GIT_PUSH_CERT_NONCE_STATUS: nonceStatus } = env;
  if (!isObjectId(id)) return 'the push is not signed: run git push --signed';
  const { data } = await judging.objects.read(id);
  if (!data) return 'the push certificate is too large';
  const certificate = splitTrailing(data);
  const { status, reason } = await (await judging.inspector()).authority.pushCertificate(certificate);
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
  const unlisted = judging.change.push?.commands.find(({ from, to, ref }) => !listed.has(`${from} ${to} ${ref}`));
  return unlisted ? `the push certificate does not list the update of ${unlisted.ref}` : null;
}

const ON_SERVER = 'git shows the certificate only to the server';

export const pushCertificate: Rule = {
  name: 'Signed pushes',
  notAt: { 'pre-push': ON_SERVER, range: ON_SERVER, ci: ON_SERVER, audit: ON_SERVER },
  apply: async (judging, update) => refuseRef(update, await judging.once(certificateFault)),
};
