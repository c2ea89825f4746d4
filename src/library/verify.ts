import { asBuffer } from '../encoding/bytes.js';
import { KeysignError } from '../errors.js';
import { Settings } from '../git/settings.js';
import type { Payload } from '../host/payload.js';
import { loadPersonalTrust } from '../operations/personal-trust.js';
import { verifyEach } from '../operations/verify.js';
import { withRepositoryPolicy } from '../policy/for-files.js';
import { TrustStore } from '../trust/store/store.js';
import type { TrustSource } from '../trust/store/trust-file.js';
import { Trust as ParsedTrust, rootLoader } from '../trust/trust.js';
import { toVerdict, type Verdict } from '../trust/verdict.js';
import { type HostOptions, libraryContext } from './host.js';

/** Trusted signers and revocations, parsed once. Make one with `loadTrust` or `createTrust`. */
export interface Trust {
  /** One for each entry that could not be read, and so trusts nobody. */
  readonly problems: readonly string[];
}

export interface LoadTrustOptions extends Pick<HostOptions, 'cwd' | 'env'> {
  /** Files or directories. Each list replaces the git settings of its kind. */
  readonly signers?: readonly string[];
  readonly revoked?: readonly string[];
  /** The file of Sigstore's trusted root, in place of `keysign.sigstoreRoot`. */
  readonly trustedRoot?: string;
}

export interface VerifyOptions {
  /** What an SSH signature must be for. Default: `file`. */
  readonly namespace?: string;
  /** A time at which the key must be valid. Default: when it signed, or for SSH, whose signatures have no time, now. */
  readonly at?: Date;
  readonly signal?: AbortSignal;
}

/** Trust from files, as `keysign verify` reads it. */
export async function loadTrust(options: LoadTrustOptions = {}): Promise<Trust> {
  const context = libraryContext(options);
  const lookup = { context, settings: new Settings(context) };
  return loadPersonalTrust(lookup, await withRepositoryPolicy(lookup, options));
}

/** Trust from the contents of such files. It reads no settings. */
export function createTrust(contents: {
  signers: readonly (string | Uint8Array)[];
  revoked?: readonly (string | Uint8Array)[];
  /** As `keysign.requireCrl`. Default: false. */
  requireCrl?: boolean;
  /** As `keysign.requireAttestation` and `keysign.requireTouch`. Default: false. */
  requireAttestation?: boolean;
  requireTouch?: boolean;
  /** The device makers' certificates, in place of the bundled ones. */
  attestationRoots?: readonly (string | Uint8Array)[];
  /** As `keysign.timestampRoots`. Default: the signers, except for their own signatures. */
  timestampRoots?: readonly (string | Uint8Array)[];
  /** The content of a Sigstore instance's trusted_root.json, in place of the bundled public one. */
  trustedRoot?: string | Uint8Array;
  /** As `keysign.allowUnlogged`. Default: false. */
  allowUnlogged?: boolean;
}): Trust {
  const sources = (kind: 'signers' | 'revoked' | 'attestationRoots' | 'timestampRoots'): TrustSource[] =>
    (contents[kind] ?? []).map((data, index) => ({ data: Buffer.from(data), label: `${kind}[${index}]` }));
  const { clock } = libraryContext();
  const timestampRoots = contents.timestampRoots && new TrustStore(clock, sources('timestampRoots'));
  const store = new TrustStore(clock, sources('signers'), sources('revoked'));
  const { requireCrl, requireAttestation, requireTouch, trustedRoot, allowUnlogged } = contents;
  const root = trustedRoot === undefined ? null : { data: Buffer.from(trustedRoot), label: 'trustedRoot' };
  const roots = contents.attestationRoots ? sources('attestationRoots') : null;
  return new ParsedTrust(store, {
    requireCrl,
    requireAttestation,
    requireTouch,
    attestationRoots: async () => roots,
    timestampRoots,
    sigstoreRoot: rootLoader(async () => root),
    allowUnlogged,
  });
}

/** One verdict for each signature in the file: at least one. */
export async function verifyAll(
  payload: Payload | string,
  signature: string | Uint8Array,
  trust: Trust,
  options: VerifyOptions = {},
): Promise<[Verdict, ...Verdict[]]> {
  if (!(trust instanceof ParsedTrust)) throw new KeysignError('usage', 'trust must come from loadTrust or createTrust');
  const at = options.at && Math.floor(options.at.getTime() / 1000);
  if (Number.isNaN(at)) throw new KeysignError('usage', 'at is not a valid date');
  const circumstances = {
    now: libraryContext().clock.now(),
    namespace: options.namespace ?? 'file',
    signedAt: at,
    validAt: at,
  };
  const data = typeof payload === 'string' ? asBuffer(payload) : payload;
  const [first, ...others] = await verifyEach(data, asBuffer(signature), trust, circumstances, options.signal);
  return [toVerdict(first), ...others.map(toVerdict)];
}

/** A signature that does not hold is a verdict, not an error: look at `status`. Several are good only if each one is. */
export async function verify(...args: Parameters<typeof verifyAll>): Promise<Verdict> {
  const verdicts = await verifyAll(...args);
  return verdicts.find(({ status }) => status !== 'good') ?? verdicts[0];
}
