import { gitLine } from '../git/plumbing.js';
import { withCommitSignature } from '../history/signed-object.js';
import { type SealSigner, signAs } from './propose.js';
import type { Workplace } from './served.js';
import { storeObject } from './working-tree.js';

export interface NewCommit {
  readonly tree: string;
  readonly parent: string | null;
  readonly message: string;
}

/** Stores a commit, and moves no ref. It is signed here and not by git, which may not have been set up for the key. */
export async function signedCommit(
  place: Workplace,
  signer: SealSigner,
  { tree, parent, message }: NewCommit,
): Promise<string> {
  const { context, objects } = place;
  const args = ['commit-tree', '--no-gpg-sign', ...(parent ? ['-p', parent] : []), '-m', message, tree];
  const { id, data } = await objects.read(await gitLine(context, args));
  const payload = Buffer.from(data ?? '');
  return storeObject(context, 'commit', withCommitSignature(payload, id, await signAs(place, signer, payload, 'git')));
}
