// A YubiKey's statement about a PIV slot, as Yubico's module shows it. Both certificates are public objects, so nothing
// here logs in.
import type { CardEvidence } from '../../crypto/evidence.js';
import { type PublicKey, sameKey } from '../../crypto/public-key.js';
import { keyLabel } from '../../crypto/ssh/key.js';
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import type { EvidenceRequest } from '../source.js';
import { isAttestationKey, isStatement } from './attestation-objects.js';
import { ANY_TOKEN, tokensFor, visibleKey } from './keys.js';
import type { TokenKey } from './objects.js';
import { Tokens } from './tokens.js';

/** ykcs11's id for slot f9. */
const ATTESTATION_KEY_ID = '19';

async function evidenceOn(access: Tokens, { token, objects }: TokenKey): Promise<CardEvidence | null> {
  const statement = objects.find((object) => object.value && isStatement(object))?.value;
  if (!statement) return null;
  const around = await access.publicObjects(token, { id: ATTESTATION_KEY_ID });
  const signer = around.find((object) => object.value && isAttestationKey(object))?.value;
  if (signer) return { form: 'card', certificates: [statement, signer] };
  throw new KeysignError('key-unusable', `token "${token.place.token}" has no certificate for its attestation key`);
}

/** The key may have been named through OpenSC, which shows no statement, on a card that ykcs11 reaches too. */
async function evidenceElsewhere(lookup: Lookup, wanted: PublicKey): Promise<CardEvidence | null> {
  const access = new Tokens(lookup, ANY_TOKEN);
  for await (const { keys } of access.survey()) {
    const key = keys.find(({ publicKey, objects }) => sameKey(publicKey, wanted) && objects.some(isStatement));
    if (key) return evidenceOn(access, key);
  }
  return null;
}

export async function cardEvidence(
  lookup: Lookup,
  text: string,
  fromFile: boolean,
  { challenge, certificates }: EvidenceRequest,
): Promise<CardEvidence> {
  if (challenge || certificates.length > 0)
    throw new KeysignError('usage', "--challenge and --endorsement are for a TPM: a card's evidence needs neither");
  const access = tokensFor(lookup, text, fromFile);
  const key = await visibleKey(access);
  const evidence = (await evidenceOn(access, key)) ?? (await evidenceElsewhere(lookup, key.publicKey));
  if (evidence) return evidence;
  throw new KeysignError(
    'key-unusable',
    `token "${key.token.place.token}" shows no statement about ${keyLabel(key.publicKey)}`,
    'only a YubiKey makes one, and not for a key that was imported',
    "only Yubico's module shows it: git config --global --add keysign.pkcs11Module PATH/libykcs11.so",
  );
}
