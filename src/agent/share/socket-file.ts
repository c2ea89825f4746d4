// The shared socket's name in the file system: choosing it, taking it and giving it up.
import { once } from 'node:events';
import { chmodSync, linkSync, lstatSync, mkdirSync, mkdtempSync, rmSync, type Stats, statSync } from 'node:fs';
import { connect, type Server } from 'node:net';
import { dirname } from 'node:path';
import { printable } from '../../encoding/escape.js';
import { KeysignError, systemCode, systemReason } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { entryAt } from '../../host/files/links.js';
import { resolvePath } from '../../host/files/paths.js';
import { ownUid } from '../../host/process.js';
import { makeDirectory, socketPath } from '../place.js';

/** The socket is first bound in a new directory with this prefix and six more characters, under this name. */
const STAGING = { prefix: '.s', name: 's' };
const MODE = { writableByOthers: 0o022, sticky: 0o1000 };

function cannotListen(path: string, reason: string): KeysignError {
  return new KeysignError('io', `cannot listen at ${path}: ${reason}`, 'name another path with --socket');
}

function explained(path: string, error: unknown): unknown {
  return error instanceof KeysignError ? error : cannotListen(path, systemReason(error));
}

/** Throws if another user could put a socket of their own in this one's place. Makes the directory if there is none. */
function prepareDirectory(path: string): void {
  const directory = dirname(path);
  mkdirSync(directory, { recursive: true, mode: 0o700 });
  const { uid, mode } = statSync(directory);
  if ((uid !== ownUid() && uid !== 0) || (mode & MODE.writableByOthers && !(mode & MODE.sticky)))
    throw cannotListen(path, `others can replace what is in ${directory}`);
}

function removeIfStill(path: string, { dev, ino }: Stats): void {
  const entry = entryAt(path);
  if (entry?.dev === dev && entry.ino === ino) rmSync(path, { force: true });
}

/** Removes a socket of the user's at which nothing listens. Anything else at the path is an error. */
async function removeStale(path: string): Promise<void> {
  const entry = entryAt(path);
  if (!entry) return;
  if (!entry.isSocket() || entry.uid !== ownUid()) throw cannotListen(path, 'it exists, and is not a socket of yours');
  const probe = connect({ path });
  const failure = await once(probe, 'connect').then(() => undefined, systemCode);
  probe.destroy();
  if (failure !== 'ECONNREFUSED') throw cannotListen(path, 'it is in use');
  removeIfStill(path, entry);
}

/**
 * The socket's absolute path, which is free and in a safe directory. The default is not in the resident agent's
 * directory: whoever mounted that into a container would hand over the remembered secrets too.
 */
export async function prepareSocketPath(context: Context, named: string | undefined): Promise<string> {
  if (context.platform === 'win32') throw new KeysignError('unsupported', 'a key cannot be shared on Windows');
  const path = named === undefined ? `${dirname(socketPath(context))}-share/git.sock` : resolvePath(context, named);
  if (printable(path) !== path) throw cannotListen(path, 'it has a control character');
  // Node would cut a longer name short without a word.
  const names = [path, `${dirname(path)}/${STAGING.prefix}XXXXXX/${STAGING.name}`];
  if (names.some((name) => Buffer.byteLength(name) >= (context.platform === 'linux' ? 108 : 104)))
    throw cannotListen(path, 'it is too long for a socket');
  try {
    if (named === undefined) makeDirectory(path);
    else prepareDirectory(path);
    await removeStale(path);
    return path;
  } catch (error) {
    throw explained(path, error);
  }
}

/**
 * Listens in a directory that only the user can enter, sets the socket's mode, and only then links it to `path`. So
 * nobody else can connect at any moment, and nothing is replaced. Returns the function that removes it, which must be
 * called before the server is closed: until then no other file can have its inode.
 */
export async function listenAt(server: Server, path: string): Promise<() => void> {
  let staging: string | undefined;
  try {
    staging = mkdtempSync(`${dirname(path)}/${STAGING.prefix}`);
    const staged = `${staging}/${STAGING.name}`;
    await once(server.listen(staged), 'listening');
    chmodSync(staged, 0o600);
    const own = lstatSync(staged);
    linkSync(staged, path);
    return () => removeIfStill(path, own);
  } catch (error) {
    throw systemCode(error) === 'EEXIST' ? cannotListen(path, 'it is in use') : explained(path, error);
  } finally {
    if (staging) rmSync(staging, { recursive: true, force: true });
  }
}
