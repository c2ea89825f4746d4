// Gets a certificate from an authority through CMP, by the lightweight profile: RFC 9483 section 4.1.4.
import { parseCertificate, type X509Certificate } from '../crypto/x509/certificate.js';
import { KeysignError, orError } from '../errors.js';
import type { Context } from '../host/context.js';
import { acceptedChain, type Expectations, type IssuedChain } from './issued.js';
import type { MessageProtection } from './protection.js';
import { certificationBody, confirmationBody } from './requests.js';
import { CmpTransaction } from './transaction.js';

export interface Application extends Expectations {
  readonly server: URL;
  readonly pkcs10: Buffer;
  readonly protection: MessageProtection;
}

export interface Enrolment extends IssuedChain {
  readonly certificate: X509Certificate;
  /** Set where the authority says that it has not granted just what was asked for: its words, which may be none. */
  readonly changes: string | null;
  /** Set where the certificate is sound and its confirmation has failed, so that the authority may revoke it. */
  readonly unconfirmed: KeysignError | null;
}

export async function enroll(context: Context, application: Application): Promise<Enrolment> {
  const { server, pkcs10, protection } = application;
  const transaction = new CmpTransaction(context, server, protection);

  const response = await transaction.ask(certificationBody(pkcs10), 'cp');
  const { certificate: data, caPubs, requestId } = response;
  if (!data) throw transaction.unsound('it grants the request, and holds no certificate');

  /** Gives the failure and does not throw it, as what becomes of the certificate must be told too. */
  const confirm = (issued: X509Certificate | null, status: 'accepted' | 'rejection'): Promise<KeysignError | null> =>
    transaction.ask(confirmationBody(issued, requestId, status), 'pkiConf').then(
      () => null,
      (error: unknown) => (error instanceof KeysignError ? error : Promise.reject(error)),
    );
  const reject = async (issued: X509Certificate | null, fault: KeysignError): Promise<never> => {
    const failure = await confirm(issued, 'rejection');
    throw new KeysignError(
      'key-unusable',
      `the certificate from ${server.host} is rejected: ${fault.message}`,
      failure
        ? `ask the authority to revoke it, as telling it so has failed: ${failure.message}`
        : 'the authority has been told so',
    );
  };

  const certificate = orError(() => parseCertificate(data));
  if (certificate instanceof KeysignError) return reject(null, certificate);
  const enclosed = [...transaction.extraCerts, ...protection.certificates];
  const accepted = orError(() => acceptedChain(context.clock, application, { certificate, caPubs, enclosed }));
  if (accepted instanceof KeysignError) return reject(certificate, accepted);

  const changes = response.status === 'grantedWithMods' ? response.reason : null;
  return { ...accepted, certificate, changes, unconfirmed: await confirm(certificate, 'accepted') };
}
