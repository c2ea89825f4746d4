// What the mutation run changes, and which tests it may use.

export const SOURCES = [
  /^src\/guard\//,
  /^src\/policy\//,
  /^src\/trust\/(trust|match|verdict|(attestation|sigstore)\/judge|sigstore\/proofs)\.ts$/,
  /^src\/trust\/(ssh|openpgp|x509)\/(?!listing)/,
];

/** Each is the start of a path. These tests are quick, and leave nothing behind that would change their next run. */
export const QUICK_TESTS = [
  'test/unit/guard/',
  'test/unit/policy/',
  'test/unit/trust/attestation',
  'test/unit/trust/judge-',
  'test/unit/trust/openpgp',
  'test/unit/trust/verdict',
  'test/unit/trust/x509',
  'test/e2e/guard/scenes',
];

/** The rest of those that are about this code's decisions. Further tests reach it too. */
export const OTHER_TESTS = [
  'test/unit/trust/',
  'test/e2e/guard/',
  'test/e2e/team/',
  'test/e2e/x509/',
  'test/e2e/attestation/attestation-policy',
  'test/e2e/attestation/attestation-signers',
  'test/e2e/dialects/git-',
  'test/e2e/dialects/gpg-dialect',
  'test/e2e/dialects/ssh-keygen-dialect',
  'test/e2e/gnupg/gnupg-home',
  'test/e2e/gnupg/gnupg-merge',
  'test/e2e/keys/post-quantum',
  'test/e2e/signers/signers-x509',
  'test/e2e/sigstore/',
  'test/e2e/verifying/revocation-lines',
  'test/e2e/verifying/trust-limits',
];

/** The run fails if a smaller share of the mutants dies. */
export const GOAL = 0.9;
