// What the mutation run changes, and which tests it may use.

export const SOURCES = [
  /^src\/(guard|policy)\//,
  /^src\/trust\/(trust|match|verdict)\.ts$/,
  /^src\/trust\/(ssh|openpgp|x509)\//,
];

/** vitest takes each as a part of a path. Other tests reach this code too, but are not about its decisions. */
export const TESTS = [
  'unit/trust/',
  'unit/history/',
  ...[
    'check-ci',
    'gates',
    'git-openpgp',
    'git-ssh',
    'gpg-dialect',
    'guard-',
    'honest-work',
    'hooks',
    'identities',
    'log.',
    'long-histories',
    'policy',
    'random-jobs',
    'random-signers',
    'random-team',
    'ref-rules',
    'revocation-lines',
    'signers-x509',
    'signers.',
    'ssh-keygen-dialect',
    'timestamps',
    'trust-',
    'x509',
  ].map((name) => `e2e/${name}`),
];

/** The run fails if a smaller share of the mutants dies. */
export const GOAL = 0.9;
