// The tests make and remove a great many small files, which costs much less in memory than on a disk.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

const MEMORY = '/dev/shm';
const ROOM = 2 * 1024 ** 3;

/** Whether it is there, has room, and lets programs run. In a container it often does not. */
function isUsable() {
  let directory;
  try {
    const { bavail, bsize } = statfsSync(MEMORY);
    directory = mkdtempSync(join(MEMORY, 'ks-'));
    writeFileSync(join(directory, 'probe'), '#!/bin/sh\n', { mode: 0o700 });
    return bavail * bsize >= ROOM && spawnSync(join(directory, 'probe')).status === 0;
  } catch {
    return false;
  } finally {
    if (directory) rmSync(directory, { recursive: true });
  }
}

/** A TMPDIR that the user has set holds. */
export function useMemoryDisk() {
  if (!process.env.TMPDIR && isUsable()) process.env.TMPDIR = MEMORY;
}
