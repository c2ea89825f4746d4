// Whether an SSH signature's key is trusted, by ssh-keygen's rules.

import { postQuantumChecker } from '../../crypto/post-quantum/load.js';
import { isComposite } from '../../crypto/public-key.js';
import { checkDeferred, type SshIdentity } from '../../crypto/ssh/identity.js';
import { sshFingerprint } from '../../crypto/ssh/key.js';
import { type Checker, ON_THIS_THREAD } from '../../crypto/verifier.js';
import { matchesPatternList } from '../../encoding/patterns.js';
import { type Sshsig, startSshsigCheck } from '../../formats/ssh/sshsig.js';
import { type Ahead, knownCheck, type Match, matchAhead } from '../match.js';
import type { TrustStore } from '../store/store.js';
import {
  type Check,
  type Circumstances,
  DOES_NOT_MATCH,
  type FormatJudge,
  type FullVerdict,
  levelShortfall,
  type Prepared,
  settled,
  unreadable,
} from '../verdict.js';
import { bestLine, type LineResult, lapse, namesOnLine } from './lines.js';

/**
 * As `ssh-keygen -Y find-principals`: the names on the first line that is valid then, and why earlier lines were not.
 */
export function findPrincipals(
  store: TrustStore,
  identity: SshIdentity,
  time: number,
): { names: string[]; lapses: string[] } {
  const lapses: string[] = [];
  for (const line of store.ssh.linesFor(identity)) {
    const names = namesOnLine(line, identity);
    const reason = lapse(line, identity, { first: time, last: time }, 0);
    if (reason) lapses.push(reason);
    else if (names.length > 0) return { names, lapses };
  }
  return { names: [], lapses };
}

function judgeKey(sshsig: Sshsig, store: TrustStore, circumstances: Circumstances): LineResult {
  const lines = store.ssh.linesFor(sshsig.identity);
  const best = bestLine(lines, sshsig.identity, sshsig.namespace, circumstances);
  const revokedBy = store.revocations.ofSsh(sshsig.identity);
  if (revokedBy) return ['revoked', best?.[1] ?? null, `the key is revoked by ${revokedBy}`];
  if (!best)
    return [
      'untrusted',
      null,
      `the ${sshsig.identity.certificate ? "certificate's authority" : 'key'} is not among the trusted signers`,
      'not-listed',
    ];
  // git asks only about the principals on the key's first valid line. If none of those is allowed in its namespace, git
  // rejects the signature whatever later lines say, so this must too.
  if (best[0] === 'good' && lines.length > 1 && sshsig.namespace === 'git' && circumstances.principal === undefined) {
    const { names } = findPrincipals(store, sshsig.identity, circumstances.signedAt ?? circumstances.now);
    const asGit = names.map((principal) =>
      judgeKey(sshsig, store, { ...circumstances, principal, email: undefined, validAt: undefined, exactTime: true }),
    );
    if (asGit[0] && !asGit.some(([status]) => status === 'good')) return asGit[0];
  }
  const shortfall = best[0] === 'good' && levelShortfall('fully', circumstances);
  return shortfall ? ['untrusted', best[1], shortfall] : best;
}

function startCheck(sshsig: Sshsig, store: TrustStore, circumstances: Circumstances, checker: Checker): Check {
  const verdict = ([status, signer, reason, cause]: LineResult): FullVerdict => {
    const fingerprint = sshFingerprint(sshsig.identity.key);
    return {
      status,
      format: 'ssh',
      signer,
      fingerprint,
      primaryFingerprint: null,
      reason,
      cause,
      details: { format: 'ssh', sshsig },
    };
  };
  if (sshsig.namespace !== circumstances.namespace) {
    return settled(
      verdict([
        'bad',
        null,
        `the signature is for the namespace "${sshsig.namespace.slice(0, 64)}", not "${circumstances.namespace}"`,
      ]),
    );
  }
  if (sshsig.signature.algorithm === 'ssh-rsa')
    return settled(
      verdict(['unsupported', null, 'the signature uses RSA with SHA-1 (ssh-rsa), which SSH signatures do not allow']),
    );
  const check = knownCheck(circumstances.match, sshsig.identity.key) ?? startSshsigCheck(sshsig, checker);
  return {
    update: check.update,
    finish: () =>
      verdict(check.matches() ? judgeKey(sshsig, store, circumstances) : ['bad', null, DOES_NOT_MATCH, 'mismatch']),
  };
}

export class SshJudge implements FormatJudge<Sshsig> {
  readonly #store: TrustStore;
  #postQuantum: Promise<Checker> | undefined;

  constructor(store: TrustStore) {
    this.#store = store;
  }

  async #checkerFor({ identity: { key, certificate } }: Sshsig): Promise<Checker> {
    if (!isComposite(key) && !certificate?.deferred) return ON_THIS_THREAD;
    this.#postQuantum ??= postQuantumChecker();
    return this.#postQuantum;
  }

  async prepare(sshsig: Sshsig): Promise<Prepared> {
    const checker = await this.#checkerFor(sshsig);
    try {
      checkDeferred(sshsig.identity, checker);
    } catch (error) {
      return () => [settled(unreadable(error, 'ssh'))];
    }
    return (circumstances) => [startCheck(sshsig, this.#store, circumstances, checker)];
  }

  matchAhead(sshsig: Sshsig, ahead: Ahead): Match | null {
    // The thread pool runs only Node's own crypto, which has no post-quantum keys.
    if (isComposite(sshsig.identity.key)) return null;
    return matchAhead(sshsig.identity.key, ahead, (checker) => startSshsigCheck(sshsig, checker));
  }

  hasSignerAt(time: number): boolean {
    return this.#store.ssh.all().some(({ identity, validAfter, validBefore, namespaces }) => {
      const isInForce = (validAfter ?? time) <= time && time < (validBefore ?? Infinity);
      const isForGit = matchesPatternList('git', namespaces ?? '*');
      return identity && isInForce && isForGit && !this.#store.revocations.ofSsh(identity);
    });
  }
}
