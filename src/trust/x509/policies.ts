// Certificate policies: RFC 5280 section 6.1, with any policy acceptable and none demanded at the start.
// All that matters then is whether some policy holds along the whole path, so only the tree's last level is kept.
import { isSelfIssued, nameCertificate, type X509Certificate } from '../../crypto/x509/certificate.js';

const ANY = '551d2000';

/** The policies that stay valid at a certificate: those that it asserts and its issuer expects. Section 6.1.3 (d). */
function narrow(expected: ReadonlySet<string>, asserted: readonly string[], anyCounts: boolean): Set<string> {
  const explicit = asserted.filter((policy) => policy !== ANY && (expected.has(policy) || expected.has(ANY)));
  return new Set(anyCounts && asserted.includes(ANY) ? [...explicit, ...expected] : explicit);
}

/** The policies that are expected of the next certificate, after this one's mappings. Section 6.1.4 (b). */
function map(held: ReadonlySet<string>, { policy: { mappings } }: X509Certificate, mayMap: boolean): Set<string> {
  const mapped = new Set(mappings.map(([from]) => from));
  const targets = mappings.filter(([from]) => mayMap && (held.has(from) || held.has(ANY))).map(([, to]) => to);
  return new Set([...[...held].filter((policy) => !mapped.has(policy)), ...targets]);
}

/** Why the path, given from the signer up, has no policy where it must have one; null if it is in order. */
export function policyFault(chain: readonly X509Certificate[]): string | null {
  let expected: ReadonlySet<string> = new Set([ANY]);
  let [untilRequired, untilNoMapping, untilNoAny] = [Infinity, Infinity, Infinity];
  let demandedBy = '';
  for (const [index, certificate] of [...chain.entries()].reverse()) {
    const { asserted, mappings, requireAfter, noMappingAfter, noAnyAfter } = certificate.policy;
    if (mappings.some((pair) => pair.includes(ANY))) return `${nameCertificate(certificate)} maps anyPolicy`;
    const isRenewal = index > 0 && isSelfIssued(certificate);
    // An anchor's constraints apply (RFC 5937). So do its policies, if it is an intermediate that has any.
    const isOpen = index === chain.length - 1 && (isRenewal || !asserted);
    const held = isOpen ? expected : narrow(expected, asserted ?? [], untilNoAny > 0 || isRenewal);
    expected = index > 0 ? map(held, certificate, untilNoMapping > 0) : held;

    const step = isRenewal ? 0 : 1;
    if (requireAfter < untilRequired - step) demandedBy = nameCertificate(certificate);
    untilRequired = Math.min(untilRequired - step, requireAfter);
    untilNoMapping = Math.min(untilNoMapping - step, noMappingAfter);
    untilNoAny = Math.min(untilNoAny - step, noAnyAfter);
  }
  return expected.size === 0 && untilRequired <= 0
    ? `${demandedBy} demands an explicit certificate policy, and none holds along the whole path`
    : null;
}
