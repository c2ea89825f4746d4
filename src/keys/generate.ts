// `key generate`: picks the source from the new key's name, and has it make the key.
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import type { NewKey, NewKeyRequest } from '../sources/generation.js';
import { isId, parseKeyName } from './name.js';
import { hasNamePrefix, sourceOfKind } from './name-forms.js';
import { refuseUnknownScheme } from './name-spellings.js';

export interface GenerateRequest extends NewKeyRequest {
  /** The new key's name. A bare word is a path. */
  readonly target: string;
  /** The kind of source that is to hold the key, such as `tpm`, when the target is only a file that refers to it. */
  readonly keptIn?: string | undefined;
}

export async function generateKey(lookup: Lookup, { target, keptIn, ...request }: GenerateRequest): Promise<NewKey> {
  const isName = hasNamePrefix(target.toLowerCase());
  if (!isName) refuseUnknownScheme(target);
  const name = await parseKeyName(lookup.context, isName ? target : `file:${target}`);
  if (!isId(name) && !name.keyId && (keptIn === undefined || name.path !== undefined)) {
    const source = keptIn === undefined ? name.source : sourceOfKind(keptIn);
    if (source?.generate) return source.generate(lookup, name, request);
  }
  throw new KeysignError(
    'usage',
    keptIn ? `a ${keptIn.toUpperCase()} key is kept in a file` : 'a new key goes into a file or onto a token',
    'give the path of a file that does not exist yet',
  );
}
