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
import { siteUrl } from './sites/api.js';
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

/** The accounts whose entries stay as they are, each with the reason. */
type Failures = Map<Followed, KeysignError>;

/** Says which signer an error is about. What is not that account's trouble is thrown, and ends the command. */
function concerning({ context }: Lookup, { siteAccount }: Followed, error: unknown): KeysignError {
  if (!(error instanceof KeysignError) || error.code === 'cancelled') throw error;
  const { code, hints, message } = error;
  const drop = `if it is gone for good, run: keysign signers remove ${hintWord(context.platform, siteAccount.address)}`;
  return new KeysignError(
    code,
    `the keys of ${siteAccount.address} stay as they were: it follows ${describeFollowed(siteAccount)}, and ${message}`,
    ...hints,
    ...(code === 'key-not-found' ? [drop] : []),
  );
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

/** After this many time-outs in a row a site is taken to be down, or each of its accounts would cost another wait. */
const MAX_TIMEOUTS = 3;

async function offersFor(
  lookup: Lookup,
  situation: Situation,
  accounts: readonly Followed[],
  failures: Failures,
): Promise<Offer[]> {
  const answers = new Map<string, Promise<AccountKeys>>();
  const timeouts = new Map<string, number>();
  const askUnlessDown = async (siteAccount: FollowedAccount): Promise<AccountKeys> => {
    const { host } = new URL(siteUrl(siteAccount.url, 'the URL of the keys'));
    const count = timeouts.get(host) ?? 0;
    if (count === MAX_TIMEOUTS)
      throw new KeysignError('timeout', `${host} is not asked, after ${count} time-outs in a row`);
    timeouts.delete(host);
    return ask(lookup, siteAccount).catch((error: unknown) => {
      if (hasCode(error, 'timeout')) timeouts.set(host, count + 1);
      throw error;
    });
  };
  const offers: Offer[] = [];
  for (const followed of accounts) {
    const id = followedId(followed.siteAccount);
    const answer = answers.get(id) ?? askUnlessDown(followed.siteAccount);
    answers.set(id, answer);
    try {
      const { account, published } = await answer;
      offers.push(excludeIfChangedHands(readOffer(situation, followed, account, published), situation.now));
    } catch (error) {
      failures.set(followed, concerning(lookup, followed, error));
    }
  }
  return offers;
}

/** A key that cannot be written shows only in the middle of its account's edits, so the draft then starts again. */
async function reconcile(
  lookup: Lookup,
  situation: Situation,
  offers: readonly Offer[],
  failures: Failures,
): Promise<Reconciliation> {
  const edits = new Reconciliation(lookup, situation, offers, [...failures.keys()]);
  for (const offer of offers) {
    try {
      await edits.follow(offer);
    } catch (error) {
      failures.set(offer.followed, concerning(lookup, offer.followed, error));
      return reconcile(
        lookup,
        situation,
        offers.filter((other) => other !== offer),
        failures,
      );
    }
  }
  for (const { followed } of offers) draftCopies(edits.draft, followed);
  return edits;
}

export interface SyncResult {
  /** The last second of the keys that were retired; null if there are none. */
  readonly retiredAt: number | null;
  /** One for each account that was left as it was. */
  readonly failures: readonly KeysignError[];
}

/** Every site is asked first. The edits for all accounts that have not failed are then written together. */
export async function syncSigners(lookup: Lookup, { paths, dryRun }: SyncRequest): Promise<SyncResult> {
  const { context } = lookup;
  const seen = withOtherRoles(lookup, paths);
  const roster = await loadRoster(lookup, seen);
  const places = await placesOf(lookup, seen);
  const all = readFollowed(roster, places);
  const given = all.filter(({ place }) => places.slice(0, paths.signers?.length).includes(place));
  const situation = { roster, all, now: context.clock.now(), isNamedByUser: false };
  const dropped = given.filter((one) => isDropped(one, situation.now));
  const followed = given.filter((one) => !dropped.includes(one));
  const failures: Failures = new Map();
  const offers = await offersFor(lookup, situation, followed, failures);
  const edits = await reconcile(lookup, situation, offers, failures);
  for (const one of dropped) await edits.drop(one);

  const { draft } = edits;
  const count = draft.paths.length;
  if (dryRun) for (const line of draft.lines) inform(context, `dry run: ${line}`);
  else await draft.write(lookup);
  const files = count === 0 ? 'no file' : count === 1 ? '1 file' : `${count} files`;
  const asked = followed.length === 1 ? '1 account' : `${followed.length} accounts`;
  const failed = failures.size > 0 ? `${failures.size} failed, ` : '';
  if (given.length === 0)
    inform(context, 'no signer came from a site; to add one, run: keysign signers add EMAIL github:USER');
  else inform(context, `${asked} asked, ${failed}${files} ${dryRun ? 'would change' : 'changed'}`);
  return { retiredAt: edits.hasRetired && !dryRun ? situation.now : null, failures: [...failures.values()] };
}
