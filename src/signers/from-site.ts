// Trusts the keys of an account on a hosting site, or the site's own, and records where they came from.
import { addressOf } from '../crypto/openpgp/names.js';
import { hintWord } from '../encoding/escape.js';
import { foldCase } from '../encoding/text.js';
import { KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { inform } from '../host/report.js';
import { POLICY_DIRECTORY, roleOf } from '../policy/layout.js';
import { type FollowedAccount, followedId, isPlainAddress } from '../trust/store/origins.js';
import { type AddRequest, draftSigner, loadCurrentTrust } from './add.js';
import { caveats } from './caveats.js';
import { draftCopies } from './copies.js';
import { Draft } from './draft.js';
import { isEditable } from './files.js';
import {
  describeFollowed,
  draftOrigin,
  endFor,
  entriesOf,
  type Followed,
  isDropped,
  type ListFiles,
  placesOf,
  readFollowed,
} from './followed.js';
import type { NewSigner } from './new-signer.js';
import { type Offer, readOffer, type Situation } from './offer.js';
import { withOtherRoles } from './other-role.js';
import { NAMELESS } from './sites/list.js';
import type { Account, MergeKeys, Published } from './sites/site.js';
import { accountNamed, siteNamed } from './sites/table.js';
import { destinationFor, draftRecord, signerFor } from './take.js';

export type SiteRequest = Pick<AddRequest, 'email' | 'paths' | 'reach'> & { readonly name: string };

function requirePlainAddress(email: string): void {
  if (!isPlainAddress(email)) throw new KeysignError('usage', `"${email}" is not one email address`);
}

/**
 * Throws if the address already follows another account on that site: the name has then changed hands, or is mistyped.
 */
function refuseRival({ context }: Lookup, { all, now }: Situation, siteAccount: FollowedAccount): void {
  const isRival = ({ siteAccount: other }: Followed): boolean =>
    other.account !== siteAccount.account &&
    followedId({ ...other, account: siteAccount.account }) === followedId(siteAccount);
  const rival = all.find((one) => isRival(one) && !isDropped(one, now));
  if (rival)
    throw new KeysignError(
      'usage',
      `${siteAccount.address} follows the account ${rival.siteAccount.account} (${rival.siteAccount.name}), and ${describeFollowed(siteAccount)} is now the account ${siteAccount.account}`,
      'the name may have changed hands; to get the new keys of the first, run: keysign signers sync',
      `if the second is the right one, first run: keysign signers remove ${hintWord(context.platform, siteAccount.address)}`,
    );
}

function notesOn({ keys, leftOut }: Offer): string[] {
  return [
    ...leftOut,
    ...keys.flatMap(({ fingerprint, exclusion }) => (exclusion ? `key ${fingerprint} is left out: ${exclusion}` : [])),
  ];
}

/** An account stays where it is followed, so that adding a maintainer again makes no second entry among the signers. */
function placeFor({ all, now }: Situation, siteAccount: FollowedAccount, places: readonly ListFiles[]): ListFiles {
  const current = all.filter((one) => followedId(one.siteAccount) === followedId(siteAccount) && !isDropped(one, now));
  const [first = { path: undefined, files: [] }] = places;
  return places.find((place) => current.some((one) => one.place === place)) ?? first;
}

async function follow(
  lookup: Lookup,
  request: SiteRequest,
  siteAccount: FollowedAccount,
  account: Account,
  published: Published,
): Promise<void> {
  const { context } = lookup;
  const paths = withOtherRoles(lookup, request.paths);
  const { roster, liftable } = await loadCurrentTrust(lookup, { paths, reach: request.reach });
  const places = await placesOf(lookup, paths);
  const situation = { roster, all: readFollowed(roster, places), now: context.clock.now(), isNamedByUser: true };
  refuseRival(lookup, situation, siteAccount);
  const place = placeFor(situation, siteAccount, places.slice(0, request.paths.signers?.length));
  const current = { roster, liftable: place === places[0] ? liftable : place.files.filter(isEditable) };
  const known = situation.all.find(
    (one) => one.place === place && followedId(one.siteAccount) === followedId(siteAccount),
  );
  const followed: Followed = known ?? { siteAccount, place, keys: [] };
  const offer = readOffer(situation, followed, account, published);
  const keys = offer.keys.filter(({ exclusion }) => exclusion === null);
  const byHand = offer.keys.length > keys.length ? ['to trust a removed key again, add that key by itself'] : [];
  if (keys.length === 0)
    throw new KeysignError(
      'key-not-found',
      `${describeFollowed(siteAccount)} has no signing key that can be trusted for ${siteAccount.address}`,
      ...notesOn(offer),
      ...(byHand.length > 0
        ? byHand
        : ['an SSH key must be on the site as a signing key, and not only for logging in']),
    );

  const draft = new Draft();
  if (siteAccount.account)
    draft.say(`${describeFollowed(siteAccount)} is the account ${siteAccount.account} on ${siteAccount.url}`);
  for (const taken of followed.keys) draftOrigin(draft, taken, { name: account.name, isRemoved: false });
  const signers: NewSigner[] = [];
  for (const key of keys) {
    const [signer, destination] = [signerFor(lookup, roster, offer, key), await destinationFor(lookup, offer, key)];
    const end = Math.max(key.end, endFor(roster, entriesOf(roster, place, key.fingerprint), siteAccount.address));
    draftRecord(draft, offer, key, destination, end);
    draftSigner(lookup, draft, current, signer, destination);
    signers.push({ ...signer, addresses: [siteAccount.address, ...offer.noreply].map(foldCase) });
  }
  draftCopies(draft, followed);
  await draft.write(lookup);
  const after = await loadCurrentTrust(lookup, { paths, reach: [] });
  for (const caveat of caveats(roster, after.roster, signers)) inform(context, caveat);
  for (const note of notesOn(offer)) inform(context, `warning: ${note}`);
}

/** `name` is `github:USER`, `gitlab:USER` or the URL of a list. */
export async function addAccount(lookup: Lookup, request: SiteRequest): Promise<void> {
  const { context } = lookup;
  const { kind, site, name } = accountNamed(context, request.name);
  const { email: address } = request;
  if (address === undefined)
    throw new KeysignError(
      'usage',
      "an account's keys do not say which address they are for",
      `give the address too: keysign signers add EMAIL ${hintWord(context.platform, request.name)}`,
    );
  requirePlainAddress(address);
  const account = await site.byName(name);
  if (account.owns(address) === false)
    throw new KeysignError('usage', `${address} is not an address of ${account.name}`, `its own is ${account.noreply}`);
  const siteAccount = {
    site: kind,
    url: site.url,
    account: account.number,
    name: account.name,
    isSiteItself: false,
    address,
  };
  await follow(lookup, request, siteAccount, account, await site.signingKeys(account));
}

/** The first of the site's likely addresses that its keys can stand for. */
function committerOf({ keys, committers }: MergeKeys): string | undefined {
  const fits = (address: string): boolean =>
    keys.some((key) => key.format === 'ssh' || key.certificate.userIds.some((one) => addressOf(one) === address));
  return keys.length === 0 ? committers[0] : committers.find(fits);
}

/** `name` is `github`, `gitlab` or the URL of the site's key. */
export async function addSiteItself(lookup: Lookup, request: SiteRequest): Promise<void> {
  const { context } = lookup;
  const { kind, site } = siteNamed(context, request.name);
  const published = await site.mergeKeys();
  const address = request.email ?? committerOf(published);
  if (address === undefined)
    throw new KeysignError(
      'usage',
      `the keys of ${site.url} do not tell which address the site commits under`,
      `give the address too: keysign signers add EMAIL --forge ${hintWord(context.platform, request.name)}`,
    );
  requirePlainAddress(address);
  const siteAccount = { site: kind, url: site.url, account: null, name: null, isSiteItself: true, address };
  await follow(lookup, request, siteAccount, NAMELESS, published);
  inform(context, `note: whoever can have the site make a commit now gets a good signature, as ${address}`);
  if (roleOf(request.paths.signers?.[0] ?? '')?.role === 'maintainers')
    inform(context, `warning: as a maintainer, the site lets each of them change ${POLICY_DIRECTORY} too`);
}
