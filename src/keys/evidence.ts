// Asks the device that holds a named key for its attestation evidence.
import type { Evidence } from '../crypto/evidence.js';
import { sameKey } from '../crypto/public-key.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { isVisibleFile } from '../host/files/reading.js';
import { isPrivateKey } from '../sources/file/content.js';
import type { EvidenceRequest } from '../sources/source.js';
import { SOURCES } from '../sources/table.js';
import { deviceFilesBeside, stemOf } from './beside.js';
import { readContent } from './content.js';
import { filesFirst, isId, type KeyName, pathName, showId } from './name.js';
import { follow, openNamed, type Recognised } from './open.js';

function noEvidence(subject: string): KeysignError {
  return new KeysignError(
    'key-unusable',
    `${subject} is not a key in a device that keysign can ask for evidence`,
    "name a TPM key's file or handle, or the pkcs11: URI of a YubiKey's PIV slot",
    'for an OpenPGP card, the evidence is the certificates from: ykman openpgp keys attest, and: ykman openpgp certificates export att',
  );
}

function evidenceOfFile({ context }: Lookup, { key, origin }: Recognised, request: EvidenceRequest): Promise<Evidence> {
  const blocks = key.kind === 'blocks' ? key.blocks : [];
  const privateKey = blocks.find(isPrivateKey);
  for (const { attest } of SOURCES) {
    const evidence = privateKey && attest?.keyFile?.(context, { privateKey, blocks, origin }, request);
    if (evidence) return evidence;
  }
  throw noEvidence(origin.label);
}

/** For a `.pub`, the file beside it that has the same key. */
async function privateHalfBeside(lookup: Lookup, { key, origin }: Recognised): Promise<KeyName | null> {
  const { context } = lookup;
  const stem = stemOf(origin.path);
  const half = stem ? await readContent(context, key, origin) : null;
  if (!stem || half?.kind !== 'public') return null;
  for (const name of [...deviceFilesBeside(origin.path), stem].filter(isVisibleFile).map(pathName)) {
    const opened = await openNamed(lookup, name, filesFirst(context));
    if (!isId(opened) && opened.holding.kind === 'private' && sameKey(opened.holding.signer.publicKey, half.key))
      return name;
  }
  return null;
}

async function evidenceByName(lookup: Lookup, named: KeyName, request: EvidenceRequest): Promise<Evidence> {
  const found = await follow<Evidence>(named, filesFirst(lookup.context), async (names, name, fromFile) => {
    const { attest, reaches, kind } = name.source;
    if (attest?.named) return attest.named(lookup, name, fromFile, request);
    const content = reaches === 'files' ? await names.open(lookup, name, fromFile) : null;
    if (content && 'data' in content) return content;
    throw noEvidence(content?.origin.label ?? `a ${kind} key`);
  });
  if (isId(found)) throw noEvidence(showId(found));
  if ('form' in found) return found;
  const beside = await privateHalfBeside(lookup, found);
  return beside ? evidenceByName(lookup, beside, request) : evidenceOfFile(lookup, found, request);
}

export async function evidenceFor(lookup: Lookup, text: string, request: EvidenceRequest): Promise<Evidence> {
  return evidenceByName(lookup, await filesFirst(lookup.context)(text), request);
}
