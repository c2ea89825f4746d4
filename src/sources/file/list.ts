// The files in the directories where people keep their keys.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { expandHome, resolvePath, sshHomes } from '../../host/files/paths.js';
import { isVisibleFile, readFileWithin, statIfVisible } from '../../host/files/reading.js';
import { KEY_FILE_LIMIT } from '../../limits.js';
import type { SourceListing } from '../source.js';

const OTHERS_KEYS = /^(authorized_keys|known_hosts|allowed_signers|revoked)/;

function filesIn(path: string): string[] {
  try {
    return readdirSync(path).sort();
  } catch {
    return [];
  }
}

function isCompanion(path: string): boolean {
  return path.endsWith('.pub') && !path.endsWith('-cert.pub') && isVisibleFile(path.slice(0, -'.pub'.length));
}

function listDirectory(context: Context, directory: string): SourceListing[] {
  return filesIn(expandHome(context, directory)).flatMap((file): SourceListing[] => {
    const name = join(directory, file);
    const path = expandHome(context, name);
    if (isCompanion(path) || OTHERS_KEYS.test(file) || !statIfVisible(path)?.isFile()) return [];
    try {
      const data = readFileWithin(path, KEY_FILE_LIMIT);
      return [{ name, content: { data, origin: { label: path, path }, keyId: null } }];
    } catch (error) {
      if (error instanceof KeysignError) return [{ name, fault: error }];
      throw error;
    }
  });
}

export function listKeyFiles(context: Context): SourceListing[] {
  const named = context.env.KEYSIGN_KEY_DIR;
  const usual = [
    '~/.ssh',
    ...sshHomes(context)
      .slice(1)
      .map((home) => join(home, '.ssh')),
  ];
  return [...usual, ...(named ? [resolvePath(context, named)] : [])].flatMap((one) => listDirectory(context, one));
}
