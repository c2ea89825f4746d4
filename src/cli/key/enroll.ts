// `keysign key enroll`. Whatever can be wrong with the options fails before a PIN is asked for or a request is sent.

import { emailOf } from '../../crypto/openpgp/names.js';
import { isEdwards } from '../../crypto/public-key.js';
import type { Signer } from '../../crypto/signer.js';
import { nameCertificate } from '../../crypto/x509/certificate.js';
import { chainFor, signingFault } from '../../crypto/x509/selection.js';
import { encodeArmor } from '../../encoding/armor.js';
import { foldCase } from '../../encoding/text.js';
import { formatTime } from '../../encoding/time.js';
import { Anchors } from '../../enroll/anchors.js';
import { type Enrolment, enroll } from '../../enroll/enroll.js';
import { macProtection, type SharedSecret } from '../../enroll/mac.js';
import type { MessageProtection } from '../../enroll/protection.js';
import { signatureProtection } from '../../enroll/signature.js';
import { hasCode, KeysignError } from '../../errors.js';
import { certificateRequestDer } from '../../formats/x509/certify.js';
import type { Lookup } from '../../git/lookup.js';
import { type Context, STDERR, STDOUT } from '../../host/context.js';
import { resolvePath } from '../../host/files/paths.js';
import { readFileWithin } from '../../host/files/reading.js';
import { urlFault } from '../../host/http/addresses.js';
import { secretFromFile } from '../../host/prompt/secrets.js';
import { inform } from '../../host/report.js';
import { TRUST_FILE_LIMIT } from '../../limits.js';
import { configuredCertificatesFor } from '../../operations/signer.js';
import { readTrustSources } from '../../trust/load.js';
import { lookupFor } from '../values.js';
import { applicant, type KeyFlags } from './actions.js';

interface EnrollOptions extends KeyFlags {
  readonly server: string;
  readonly ref?: string;
  readonly secret?: string;
  readonly ca?: string;
}

const FIRST_CERTIFICATE = 'for a first certificate, give --ref NAME and --secret env:NAME or file:PATH';

function serverUrl(text: string): URL {
  const fault = URL.canParse(text) ? urlFault(new URL(text), { mayBePlain: true }) : 'it is not a URL';
  if (fault) throw new KeysignError('usage', `--server cannot be used: ${fault}`);
  return new URL(text);
}

/** No message quotes the option's value, which may be the secret itself by mistake. */
async function readSecret(context: Context, source: string, passphraseFd: number | undefined): Promise<Buffer> {
  const [, variable, path] = /^(?:env:([A-Za-z_]\w*)|file:(.+))$/s.exec(source) ?? [];
  if (!variable && !path)
    throw new KeysignError('usage', '--secret takes env:NAME or file:PATH, and never the secret itself');
  // The file is read to its end, so a TPM would be sent an empty password, or the secret, and would count a wrong try.
  if (path?.replace('/dev/stdin', '/dev/fd/0') === `/dev/fd/${passphraseFd}`)
    throw new KeysignError(
      'usage',
      '--secret and --passphrase-fd cannot read the same descriptor',
      'use another descriptor: --passphrase-fd 3 3<FILE',
    );
  if (variable) context.secretVariables.add(variable);
  const secret = variable
    ? Buffer.from(context.env[variable] ?? '')
    : await secretFromFile(context, '--secret', path ?? '').read('');
  if (secret.length > 0) return secret;
  throw new KeysignError(
    'credentials',
    variable
      ? 'the variable that --secret names is empty or not set'
      : 'the file that --secret names starts with no text',
  );
}

/** Null for a renewal. */
async function sharedSecret(
  context: Context,
  { ref, secret, passphraseFd }: EnrollOptions,
): Promise<SharedSecret | null> {
  if (ref === undefined && secret === undefined) return null;
  if (!ref || secret === undefined)
    throw new KeysignError('usage', '--ref and --secret go together', FIRST_CERTIFICATE);
  return { reference: ref, secret: await readSecret(context, secret, passphraseFd) };
}

async function readAnchors(lookup: Lookup, path: string): Promise<Anchors> {
  const { context } = lookup;
  const data = readFileWithin(resolvePath(context, path), TRUST_FILE_LIMIT, path);
  const anchors = new Anchors(context.clock, [{ label: path, data }], await readTrustSources(lookup, 'revoked'));
  if (anchors.listing.listed.length > 0) return anchors;
  throw new KeysignError('usage', `${path}, named by --ca, holds no X.509 certificate`);
}

async function presentCertificate(lookup: Lookup, signer: Signer, anchors: Anchors): Promise<MessageProtection> {
  const { clock } = lookup.context;
  try {
    const configured = await configuredCertificatesFor(lookup, signer.publicKey, true);
    const chain = chainFor(signer.publicKey, [...(signer.certificates ?? []), ...configured], clock.now());
    const [present] = chain;
    if (present.notAfter >= clock.now()) return signatureProtection(signer, chain, anchors);
    throw new KeysignError('no-certificate', `${nameCertificate(present)} expired on ${formatTime(present.notAfter)}`);
  } catch (error) {
    if (!hasCode(error, 'no-certificate')) throw error;
    throw new KeysignError(
      'no-certificate',
      `there is no certificate to renew: ${error.message}`,
      'name the present one in keysign.certificate',
      `or, ${FIRST_CERTIFICATE}`,
    );
  }
}

function warningsAbout({ certificate, isAnchored, changes }: Enrolment, userId: string, now: number): string[] {
  const email = emailOf(userId) ?? '';
  return [
    changes !== null && `the authority has changed what was asked for${changes && `: ${changes}`}`,
    !certificate.emails.map(foldCase).includes(foldCase(email)) && `the certificate does not name ${email}`,
    signingFault(certificate, now)?.message,
    certificate.publicKey && isEdwards(certificate.publicKey) && 'keysign signs as X.509 only with an RSA or ECDSA key',
    !isAnchored &&
      'the chain is unverified and may be incomplete, as neither --ca nor the authority has given its root',
  ].flatMap((text) => text || []);
}

/** A secret is often good for one request only, so a certificate that does not reach stdout is shown on stderr. */
function deliver({ streams }: Context, { chain, unconfirmed }: Enrolment): void {
  const pem = chain.map(({ der }) => encodeArmor('CERTIFICATE', der)).join('');
  try {
    if (unconfirmed)
      throw new KeysignError(
        unconfirmed.code,
        `the certificate above was issued, and its confirmation has failed: ${unconfirmed.message}`,
        'an authority may revoke a certificate that is not confirmed; ask it whether this one stands, or enroll again',
      );
    streams.write(STDOUT, pem);
  } catch (error) {
    streams.write(STDERR, pem);
    throw error;
  }
}

export async function enrollKey(caller: Context, name: string | undefined, options: EnrollOptions): Promise<void> {
  // This comes first, so that no child inherits the secret's variable.
  const shared = await sharedSecret(caller, options);
  const server = serverUrl(options.server);
  const lookup = lookupFor(caller, options);
  const anchors = options.ca === undefined ? null : await readAnchors(lookup, options.ca);
  const credentials = shared ?? anchors;
  if (!credentials)
    throw new KeysignError(
      'usage',
      "a renewal needs --ca, the root to which the authority's signature must lead",
      `or, ${FIRST_CERTIFICATE}`,
    );

  const { signer, userId } = await applicant(lookup, name, options);
  const protection =
    credentials instanceof Anchors
      ? await presentCertificate(lookup, signer, credentials)
      : macProtection(credentials, anchors);
  const pkcs10 = await certificateRequestDer(signer, userId, options.decrypt);
  const enrolment = await enroll(caller, { server, pkcs10, protection, key: signer.publicKey, anchors });
  for (const warning of warningsAbout(enrolment, userId, caller.clock.now())) inform(caller, `warning: ${warning}`);
  deliver(caller, enrolment);
}
