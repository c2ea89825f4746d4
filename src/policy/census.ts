// Who is who under one policy, for approvals. People are counted, not keys, and some keys are nobody's.
import { matchesPatternList } from '../encoding/patterns.js';
import { decodeText } from '../encoding/text.js';
import { tryParse } from '../errors.js';
import { countDistinct, goesBy, type Maker, makersUnder, mayBeOnePerson, peopleAmong } from '../operations/people.js';
import { type RosterEntry, rosterOf } from '../trust/roster.js';
import { ORIGIN_MARK, parseOrigin } from '../trust/store/origins.js';
import type { FullVerdict } from '../trust/verdict.js';
import { type ApprovalRule, MAINTAINERS } from './approval-terms.js';
import { isAmongMaintainers } from './layout.js';
import type { SoundPolicy } from './policies.js';

/** Their keys may have been added as files, with no line that says where they came from. */
const SITES_OWN_ADDRESSES = ['noreply@github.com', 'noreply@gitlab.com'];

function siteAddressesIn({ files }: SoundPolicy): string[] {
  const lines = [...files.signers, ...files.maintainers]
    .filter(({ data }) => data.includes(ORIGIN_MARK))
    .flatMap(({ data }) => decodeText(data).split('\n'));
  const origins = lines.flatMap((line) => tryParse(() => parseOrigin(line)) ?? []);
  return [
    ...SITES_OWN_ADDRESSES,
    ...origins.filter(({ isSiteItself }) => isSiteItself).map(({ address }) => address.toLowerCase()),
  ];
}

export class Census {
  readonly #makerOf: (verdict: FullVerdict) => Maker;
  readonly #siteAddresses: readonly string[];
  /** The valid entries. */
  readonly #entries: readonly RosterEntry[];
  readonly #people = new Map<FullVerdict, Maker | null>();

  private constructor(
    makerOf: (verdict: FullVerdict) => Maker,
    sites: readonly string[],
    entries: readonly RosterEntry[],
  ) {
    this.#makerOf = makerOf;
    this.#siteAddresses = sites;
    this.#entries = entries.filter(({ state }) => state === 'valid');
  }

  static async of(policy: SoundPolicy, now: number): Promise<Census> {
    const { entries } = await rosterOf(policy.signers, now);
    return new Census(makersUnder(policy.signers, entries), siteAddressesIn(policy), entries);
  }

  /** For a good signature. Null for a site's key, and for a key that is trusted for a pattern of addresses. */
  personOf(verdict: FullVerdict | undefined): Maker | null {
    if (!verdict) return null;
    if (!this.#people.has(verdict)) {
      const maker = this.#makerOf(verdict);
      const isNobody = maker.patterns.length > 0 || this.#siteAddresses.some((address) => goesBy(maker, address));
      this.#people.set(verdict, isNobody ? null : maker);
    }
    return this.#people.get(verdict) ?? null;
  }

  /** Whether an approval by this person can count for a commit. Where no person has signed that, its author's can. */
  isOther(approver: Maker, signer: Maker | null, author: string): boolean {
    return signer === null || !(mayBeOnePerson(approver, signer) || goesBy(approver, author));
  }

  count(people: readonly Maker[]): number {
    return countDistinct([...new Set(people)]);
  }

  /** The entries that these names take in, each with just the addresses that are named. Null takes in every entry. */
  #entriesFor(names: readonly string[] | null, entries: readonly RosterEntry[]): RosterEntry[] {
    return entries.flatMap((entry) => {
      if (!names || (names.includes(MAINTAINERS) && isAmongMaintainers(entry.file))) return entry;
      const addresses = names.filter((address) => matchesPatternList(address, entry.addresses.join()));
      return addresses.length > 0 ? { ...entry, addresses } : [];
    });
  }

  /** Those that are a person's, or an authority's. */
  get #ofPeople(): RosterEntry[] {
    const isPersons = (address: string): boolean => !/[*?]/.test(address) && !this.#siteAddresses.includes(address);
    return this.#entries.filter(({ isAuthority, addresses }) => isAuthority || addresses.every(isPersons));
  }

  hasKeyFor(names: readonly string[]): boolean {
    return this.#entriesFor(names, this.#entries).length > 0;
  }

  /** How many people have a valid key that these names take in. Null takes in every signer. */
  peopleFor(approvers: ApprovalRule['approvers']): number {
    return peopleAmong(this.#entriesFor(approvers, this.#ofPeople));
  }

  /** An address for each of their keys. */
  addressesFor(approvers: ApprovalRule['approvers']): string[] {
    return [...new Set(this.#entriesFor(approvers, this.#ofPeople).flatMap(({ addresses }) => addresses.slice(0, 1)))];
  }
}
