// Installs the real programs of test/peers, and says which it cannot get. No test is skipped for want of one.
import { spawnSync } from 'node:child_process';
import { existsSync, rmSync } from 'node:fs';
import { CONDA_PACKAGES, DEBIAN_PACKAGES, directoryOf, peer, SID_PACKAGES } from '../test/peers/programs.js';
import { requirePackages } from './debian-packages.js';
import { unpackFromSid } from './debian-sid.js';

/** Returns the reason if the program could not be installed. */
function installFromConda(program) {
  const [directory, spec] = [directoryOf(program), CONDA_PACKAGES[program]];
  const args = ['create', '--yes', '--quiet', '--prefix', directory, '--override-channels', '-c', 'conda-forge', spec];
  console.error(`Installing ${spec} in ${directory}`);
  const { error, status } = spawnSync('micromamba', args, { stdio: ['ignore', 2, 2] });
  if (status === 0 && existsSync(peer(program))) return null;
  rmSync(directory, { recursive: true, force: true });
  if (error) return 'micromamba, which installs it from conda-forge, is not on PATH';
  return status === 0 ? `the package ${spec} does not have it` : `micromamba could not install ${spec}`;
}

function installFromSid(program) {
  console.error(`Unpacking ${program} from Debian sid in ${directoryOf(program)}`);
  const reason = unpackFromSid(program, directoryOf(program));
  return reason ?? (existsSync(peer(program)) ? null : `the package ${program} does not have it`);
}

requirePackages(DEBIAN_PACKAGES);
for (const program of [...Object.keys(CONDA_PACKAGES), ...SID_PACKAGES]) {
  const install = SID_PACKAGES.includes(program) ? installFromSid : installFromConda;
  const reason = existsSync(peer(program)) ? null : install(program);
  if (reason === null) continue;
  console.error(`The peers' tests lack ${program}: ${reason}.`);
  process.exitCode = 1;
}
