// The user's own key, and what the commands here sign with it.
import type { Format, Signer } from '../crypto/signer.js';
import { gitLine } from '../git/plumbing.js';
import { withCommitSignature } from '../history/signed-object.js';
import { naturalFormat, signPayload } from '../operations/sign.js';
import { configuredFormat, prepareSigner } from '../operations/signer.js';
import { chooseStamper } from '../operations/stamper.js';
import type { Workplace } from './served.js';
import { storeObject } from './working-tree.js';

export interface OwnKey {
  readonly signer: Signer;
  readonly format: Format;
}

/** `name` is null for user.signingKey. */
export async function openSigner(place: Workplace, name: string | null): Promise<OwnKey> {
  const wanted = await configuredFormat(place.settings);
  // A key that is named may be of another kind than the one that git is set up for.
  const format = name === null ? wanted : null;
  const signer = await prepareSigner(place, { name, namedBy: '--key', format });
  return { signer, format: format ?? naturalFormat(signer) };
}

export async function signAs(
  { context, settings }: Workplace,
  { signer, format }: OwnKey,
  payload: Buffer,
  namespace: string,
): Promise<string> {
  const { clock, signal } = context;
  const stamper = namespace === 'git' ? await chooseStamper({ context, settings }, format) : undefined;
  return (await signPayload(payload, signer, { format, namespace, now: clock.now(), signal, stamper })).armored;
}

export interface NewCommit {
  readonly tree: string;
  readonly parent: string | null;
  readonly message: string;
}

/** Stores a commit, and moves no ref. It is signed here and not by git, which may not have been set up for the key. */
export async function signedCommit(
  place: Workplace,
  signer: OwnKey,
  { tree, parent, message }: NewCommit,
): Promise<string> {
  const { context, objects } = place;
  const args = ['commit-tree', '--no-gpg-sign', ...(parent ? ['-p', parent] : []), '-m', message, tree];
  const { id, data } = await objects.read(await gitLine(context, args));
  const payload = Buffer.from(data ?? '');
  return storeObject(context, 'commit', withCommitSignature(payload, id, await signAs(place, signer, payload, 'git')));
}
