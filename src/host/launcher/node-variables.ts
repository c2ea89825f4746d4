// Node acts on these before keysign's first line runs, so only the script that starts it can keep them out.

const NODE_VARIABLES = [
  // A project's preload could print into a signature, or stop the program.
  'NODE_OPTIONS',
  'NODE_PATH',
  'NODE_PRESERVE_SYMLINKS',
  'NODE_ICU_DATA',
  'OPENSSL_CONF',
  // They mean a channel to a parent that is not there.
  'NODE_CHANNEL_FD',
  'NODE_UNIQUE_ID',
  // They print, or write files.
  'NODE_DEBUG',
  'NODE_DEBUG_NATIVE',
  'NODE_V8_COVERAGE',
  // Few calls make a TLS connection, and Node would read these certificates at every start.
  'NODE_EXTRA_CA_CERTS',
];

/** Lines of shell. The certificates' path moves to a variable that only the HTTP client reads. */
export const UNSET_NODE_VARIABLES: string = `[ -z "$NODE_EXTRA_CA_CERTS" ] || export KEYSIGN_EXTRA_CA_CERTS="$NODE_EXTRA_CA_CERTS"
unset ${NODE_VARIABLES.join(' ')}`;
