// The real programs that the peers' suite runs, and where `scripts/test-peers.js` puts them.
import { homedir } from 'node:os';
import { join } from 'node:path';

export const DEBIAN_PACKAGES = ['patatt', 'dpkg-dev', 'rpm', 'curl', 'util-linux'];

/**
 * Each program's package in conda-forge. Each has a directory of its own, which is on no `PATH`, so that a newer git
 * takes the place of Debian's only in a test that asks for it.
 */
export const CONDA_PACKAGES = {
  aws: 'awscli>=2',
  cosign: 'cosign>=3',
  git: 'git>=2.50',
  gitea: 'gitea',
  jj: 'jujutsu',
  moto_server: 'moto',
  vault: 'vault',
};

/** Programs that only Debian's unstable suite has in a version that is new enough. Each is its package's name too. */
export const SID_PACKAGES = ['gitsign', 'gosop'];

export const directoryOf = (program) => join(homedir(), '.cache/keysign-tests/peers', program);

export const peer = (program) => join(directoryOf(program), 'bin', program);
