// Looks for keys on tokens. The token and the key are settled from what is public before any PIN is asked for.
import { type PublicKey, sameKey } from '../../crypto/public-key.js';
import { KeysignError } from '../../errors.js';
import type { Lookup } from '../../git/lookup.js';
import { givenSecret } from '../../host/prompt/secrets.js';
import { classical, DEVICE_KEY_TYPE, type NewKey, type NewKeyRequest, SHAPES } from '../generation.js';
import type { Holding, Opened } from '../holding.js';
import type { SourceListing } from '../source.js';
import type { Token } from './messages.js';
import { proxyModule } from './modules.js';
import { distinctKeys, isForAttestation, matchesObject, type TokenKey, uriOfKey } from './objects.js';
import { ambiguous, type Fault, namesToken, Tokens, tokenUri } from './tokens.js';
import { encodeTokenUri, type TokenUri } from './uri.js';

export const ANY_TOKEN = 'pkcs11:';

/**
 * The keys that a URI matches. A private key may have another label than its public objects, and checking takes a
 * login. So a match by id alone counts only on a token that the URI names: any other could be sent a PIN that is not
 * its own.
 */
function keysFitting(uri: TokenUri, all: readonly TokenKey[]): TokenKey[] {
  const keys = all.filter((key) => !isForAttestation(key));
  const exact = keys.filter((key) => matchesObject(uri, key));
  const idIsEnough = namesToken(uri) && uri.id && (uri.type ?? 'private') === 'private';
  return exact.length > 0 || !idIsEnough
    ? exact
    : keys.filter((key) => key.token.needsLogin && matchesObject({ id: uri.id }, key));
}

function refuseAttestationKey(uri: TokenUri, keys: readonly TokenKey[]): void {
  if ((uri.id ?? uri.object) === undefined) return;
  if (!keys.some((key) => isForAttestation(key) && matchesObject(uri, key))) return;
  throw new KeysignError(
    'key-unusable',
    `${encodeTokenUri(uri)} is the card's attestation key, which signs only the card's own statements`,
    'to see the signing keys, run: keysign key list',
  );
}

export function tokensFor(lookup: Lookup, text: string, fromFile: boolean): Tokens {
  const access = new Tokens(lookup, text);
  if (!fromFile || (access.uri['module-path'] ?? access.uri['pin-source']) === undefined) return access;
  throw new KeysignError(
    'usage',
    'a PKCS#11 URI that is read from a file may not have module-path or pin-source',
    'put the module in keysign.pkcs11Module, and the PIN file in KEYSIGN_PASSPHRASE_FILE',
  );
}

/**
 * The one matching key. An unreadable token is an error unless the URI names its token: the key might be on that one,
 * and its PIN must not go to another.
 */
function theOnlyKey(access: Tokens, fitting: readonly TokenKey[]): TokenKey | undefined {
  const unread = access.faults.find(({ token }) => token);
  if (unread && !namesToken(access.uri)) throw unread.error;
  return access.only(fitting);
}

async function open(
  access: Tokens,
  pick: (fitting: readonly TokenKey[]) => TokenKey | undefined,
  mayLogIn: boolean,
): Promise<Opened> {
  const { uri } = access;
  const opened = (holding: Holding): Opened => ({ holding, origin: { label: encodeTokenUri(uri) }, keyId: null });
  const seen: Token[] = [];
  for await (const { tokens, keys } of access.survey()) {
    seen.push(...tokens);
    const fitting = keysFitting(uri, keys);
    const key = pick(fitting);
    if (key) return opened({ kind: 'private', signer: access.signer(key), prompts: 'never' });
    if (fitting.length === 0) refuseAttestationKey(uri, keys);
    const [token, other] = namesToken(uri) && fitting.length === 0 && mayLogIn ? tokens : [];
    if (other) throw ambiguous(uri, 'tokens', tokens.map(tokenUri));
    if (token && access.faults.length === 0)
      return opened({ kind: 'hidden', stake: () => access.stakeOf(token), open: () => access.hiddenKey(token) });
  }
  throw access.notFound(seen);
}

/** The one key that a URI names, among those that show with no login. */
export async function visibleKey(access: Tokens): Promise<TokenKey> {
  const seen: Token[] = [];
  for await (const { tokens, keys } of access.survey()) {
    seen.push(...tokens);
    const key = theOnlyKey(access, keysFitting(access.uri, keys));
    if (key) return key;
    refuseAttestationKey(access.uri, keys);
  }
  throw access.notFound(seen);
}

export function openNamed(lookup: Lookup, text: string, fromFile: boolean): Promise<Opened> {
  const access = tokensFor(lookup, text, fromFile);
  return open(access, (fitting) => theOnlyKey(access, fitting), true);
}

export function openInSearch(
  lookup: Lookup,
  text: string,
  fromFile: boolean,
  wanted: readonly PublicKey[] | null,
): Promise<Opened> {
  const access = tokensFor(lookup, text, fromFile);
  const pick = (fitting: readonly TokenKey[]): TokenKey | undefined => {
    if (!wanted) return theOnlyKey(access, fitting);
    const first = fitting.find(({ publicKey }) => wanted.some((one) => sameKey(one, publicKey)));
    // A prompt names the token that it asks for. A PIN that was given ahead may be meant for another with the same key.
    if (!first?.token.needsLogin || !(access.hasPin || givenSecret(lookup.context))) return first;
    return access.only(fitting.filter(({ publicKey }) => sameKey(publicKey, first.publicKey)));
  };
  // A secret from outside the URI may be meant for another key, so it is not used for a login just to look for keys.
  return open(access, pick, access.hasPin || !givenSecret(lookup.context));
}

/** Every visible key that fits, each with the URI that names it alone. */
async function list(access: Tokens): Promise<{ tokens: Token[]; keys: SourceListing[] }> {
  const [tokens, fitting]: [Token[], TokenKey[]] = [[], []];
  for await (const group of access.survey()) {
    tokens.push(...group.tokens);
    fitting.push(...keysFitting(access.uri, group.keys));
  }
  const keys = distinctKeys(fitting).map((key) => ({
    name: encodeTokenUri(uriOfKey(key, access.uri)),
    key: key.publicKey,
    comment: key.token.place.token,
  }));
  return { tokens, keys };
}

function listFault({ error }: Fault): SourceListing {
  return { name: null, fault: error };
}

export async function listNamed(lookup: Lookup, text: string): Promise<SourceListing[]> {
  const access = new Tokens(lookup, text);
  const { tokens, keys } = await list(access);
  if (keys.length === 0 && text !== ANY_TOKEN) throw access.notFound(tokens);
  return [...keys, ...access.faults.map(listFault)];
}

/** Most people have no token, and need not hear that there is no way to look for one. */
export async function listAll(lookup: Lookup): Promise<SourceListing[]> {
  const hasModules = (await lookup.settings.all('keysign.pkcs11Module')).length > 0;
  const isWorthTelling = ({ module, token }: Fault): boolean =>
    hasModules && (token !== null || module.path !== proxyModule(lookup.context));
  const access = new Tokens(lookup, ANY_TOKEN);
  try {
    return [...(await list(access)).keys, ...access.faults.filter(isWorthTelling).map(listFault)];
  } catch (error) {
    if (hasModules || !(error instanceof KeysignError)) throw error;
    return [];
  }
}

export function generate(lookup: Lookup, text: string, request: NewKeyRequest): Promise<NewKey> {
  const { type = DEVICE_KEY_TYPE, decrypts = false } = request;
  return new Tokens(lookup, text).generate(SHAPES[classical(type)], decrypts);
}
