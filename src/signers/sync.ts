// Brings the trust files up to date with the accounts that they follow.
import { hintWord } from '../encoding/escape.js';
import { hasCode, KeysignError } from '../errors.js';
import type { Lookup } from '../git/lookup.js';
import { inform } from '../host/report.js';
import type { TrustPaths } from '../trust/load.js';
import { loadRoster } from '../trust/roster.js';
import { type FollowedAccount, followedId } from '../trust/store/origins.js';
import { draftCopies } from './copies.js';
import { describeFollowed, type Followed, isDropped, isInForce, placesOf, readFollowed } from './followed.js';
import { type Offer, readOffer, type Situation } from './offer.js';
import { withOtherRoles } from './other-role.js';
import { Reconciliation } from './reconcile.js';
import { NAMELESS } from './sites/list.js';
import type { Account, Published } from './sites/site.js';
import { openSite } from './sites/table.js';

export interface SyncRequest {
  readonly paths: TrustPaths;
  readonly dryRun?: boolean | undefined;
}

interface AccountKeys {
  readonly account: Account;
  readonly published: Published;
}

async function ask({ context }: Lookup, siteAccount: FollowedAccount): Promise<AccountKeys> {
  const { site } = openSite(context, siteAccount.site, siteAccount.url);
  if (siteAccount.isSiteItself) return { account: NAMELESS, published: await site.mergeKeys() };
  if (siteAccount.account === null && siteAccount.site !== 'list')
    throw new KeysignError('malformed', 'its origin lines do not have the number of the account');
  const account = await site.byNumber(siteAccount.account ?? '', siteAccount.name ?? '');
  if (account.owns(siteAccount.address) === false)
    throw new KeysignError(
      'key-not-found',
      `the account is now called ${account.name}, so the address is no longer its own`,
    );
  return { account, published: await site.signingKeys(account) };
}

/** Says which signer an error is about. */
function concerning({ context }: Lookup, siteAccount: FollowedAccount, error: unknown): unknown {
  if (!(error instanceof KeysignError)) return error;
  const drop = `if it is gone for good, run: keysign signers remove ${hintWord(context.platform, siteAccount.address)}`;
  const hints = [...error.hints, ...(hasCode(error, 'key-not-found') ? [drop] : [])];
  const message = `nothing was changed: ${siteAccount.address} follows ${describeFollowed(siteAccount)}, and ${error.message}`;
  return new KeysignError(error.code, message, ...hints);
}

/**
 * Excludes every key of a plain list that has none of its earlier keys. With no account number to go by, the list may
 * now be somebody else's.
 */
function excludeIfChangedHands(offer: Offer, now: number): Offer {
  const { siteAccount } = offer.followed;
  const isKnown =
    siteAccount.account !== null ||
    siteAccount.isSiteItself ||
    offer.keys.some(({ taken }) => taken && isInForce(taken, now));
  const exclusion = 'the list has none of its earlier keys, so it may have changed hands; if it has not, add it again';
  return isKnown
    ? offer
    : { ...offer, keys: offer.keys.map((key) => ({ ...key, exclusion: key.exclusion ?? exclusion })) };
}

async function offersFor(lookup: Lookup, situation: Situation, accounts: readonly Followed[]): Promise<Offer[]> {
  const answers = new Map<string, AccountKeys>();
  const offers: Offer[] = [];
  for (const followed of accounts) {
    const { siteAccount } = followed;
    const answer =
      answers.get(followedId(siteAccount)) ??
      (await ask(lookup, siteAccount).catch((error: unknown) => {
        throw concerning(lookup, siteAccount, error);
      }));
    answers.set(followedId(siteAccount), answer);
    offers.push(excludeIfChangedHands(readOffer(situation, followed, answer.account, answer.published), situation.now));
  }
  return offers;
}

/**
 * Every site is asked before anything is written, so one that fails leaves all files as they were. Returns the last
 * second of the keys that it has retired; null if there are none.
 */
export async function syncSigners(lookup: Lookup, { paths, dryRun }: SyncRequest): Promise<number | null> {
  const { context } = lookup;
  const seen = withOtherRoles(lookup, paths);
  const roster = await loadRoster(lookup, seen);
  const places = await placesOf(lookup, seen);
  const all = readFollowed(roster, places);
  const given = all.filter(({ place }) => places.slice(0, paths.signers?.length).includes(place));
  const situation = { roster, all, now: context.clock.now(), isNamedByUser: false };
  const dropped = given.filter((one) => isDropped(one, situation.now));
  const followed = given.filter((one) => !dropped.includes(one));
  const offers = await offersFor(lookup, situation, followed);

  const edits = new Reconciliation(lookup, situation, offers);
  for (const offer of offers) await edits.follow(offer);
  for (const one of dropped) await edits.drop(one);

  const { draft } = edits;
  for (const one of followed) draftCopies(draft, one);
  const count = draft.paths.length;
  if (dryRun) for (const line of draft.lines) inform(context, `dry run: ${line}`);
  else await draft.write(lookup);
  const files = count === 0 ? 'no file' : count === 1 ? '1 file' : `${count} files`;
  const asked = offers.length === 1 ? '1 account' : `${offers.length} accounts`;
  if (given.length === 0)
    inform(context, 'no signer came from a site; to add one, run: keysign signers add EMAIL github:USER');
  else inform(context, `${asked} asked, ${files} ${dryRun ? 'would change' : 'changed'}`);
  return edits.hasRetired && !dryRun ? situation.now : null;
}
