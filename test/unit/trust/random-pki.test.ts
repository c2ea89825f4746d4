// Random hierarchies of authorities, with OpenSSL as the judge of each path.
import { expect, test } from 'vitest';
import { createTrust, verify } from '../../../src/index.js';
import { certify, DAY, NOW, party, revocationList, signData } from '../../support/pki.js';
import { SCALED, scenarios } from '../../support/property.js';
import { sharedSandbox } from '../../support/sandbox.js';

const box = sharedSandbox();
const PARTIES = Array.from({ length: 14 }, (_, index) => party(`Authority ${index}`));
const [DEV, SIDE, STRANGER] = ['Dev', 'Side', 'Stranger'].map((name) => party(name));
const NAMES = [
  'email:dev@example.com',
  'email:dev@team.example.com',
  'email:dev@example.org',
  'dns:ci.example.com',
  'uri:https://ci.example.com/job',
  'utf8:dév@example.com',
];
const BASES = [
  'email:example.com',
  'email:.example.com',
  'email:@example.com',
  'email:dev@example.com',
  'dns:example.com',
  'dns:example.org',
  'uri:.example.com',
  'uri:example.com',
];
const POINT = 'http://crl.example.com/1';
const MAX_LENGTH = 10;

/** `odds` is the chance of each oddity, in percent. */
function termsOf({ maybe, pick, below, chance }, odds) {
  return {
    policies: maybe(90, () => (chance(3 * odds) ? pick([[2], [0], [2, 3], [0, 2]]) : [1])),
    point: maybe(20, () => POINT),
    to: maybe(odds / 4, () => NOW - DAY),
    more: maybe(odds / 4, () => [['2a0304', '0500']]),
    ca: !chance(odds / 4),
    pathLength: maybe(odds, () => below(4)),
    permitted: maybe(odds, () => [pick(BASES), pick(BASES)]),
    excluded: maybe(odds, () => [pick(BASES)]),
    mappings: maybe(odds, () => [
      pick([
        [1, 2],
        [2, 1],
        [1, 3],
      ]),
    ]),
    requirePolicy: maybe(2 * odds, () => below(3)),
    noMapping: maybe(odds, () => below(2)),
    noAny: maybe(odds, () => below(2)),
  };
}

function makeHierarchy(random) {
  const { pick, below, chance, some, maybe } = random;
  const parties = PARTIES.slice(0, chance(25) ? 7 + below(6) : 1 + below(4));
  const terms = () => termsOf(random, 30 / parties.length);
  const authorities = parties.map((one, index) => certify(one, parties[index - 1] ?? one, terms()));
  const otherRoot = PARTIES.at(-1);
  const crossed = chance(35)
    ? [certify(pick(parties.slice(1).concat(DEV)), otherRoot, terms()), certify(otherRoot, otherRoot, { ca: true })]
    : [];
  const { policies, point } = terms();
  const leaf = certify(DEV, parties.at(-1), { policies, point, names: [pick(NAMES), ...some(NAMES, 10)] });
  const all = [...authorities, ...crossed, leaf];
  const requireCrl = chance(20);
  const crls = some([...parties, otherRoot], requireCrl ? 95 : 30).map((issuer) => ({
    issuer,
    pem: revocationList(issuer, {
      revoked: some(
        all.filter((one) => one.issuer === issuer && one.holder !== issuer),
        15,
      ),
      to: maybe(8, () => NOW - 3600),
      point: maybe(12, () => POINT),
    }),
  }));
  const listed = [...new Set([...some([authorities[0]], 80), ...some(all, 25), pick(all)])];
  return { parties, leaf, listed, enclosed: [leaf, ...some(all.slice(0, -1), 96)], crls, requireCrl };
}

/** Each way up from the signer to a listed certificate that has no listed one above it. */
function pathsOf({ leaf, listed, enclosed }) {
  const atHand = [...new Set([...listed, ...enclosed])];
  const from = (last) => {
    const issuers = last.issuer === last.holder ? [] : atHand.filter(({ holder }) => holder === last.issuer);
    const onward = issuers.flatMap(from).map((path) => [last, ...path]);
    return onward.length === 0 && listed.includes(last) ? [[last]] : onward;
  };
  return from(leaf);
}

async function opensslAccepts(path, ...args) {
  const file = (name, certificates) => box.write(name, certificates.map(({ pem }) => pem).join(''));
  const options = ['-no-CApath', '-no-CAstore', '-partial_chain', '-CAfile', file('anchor', path.slice(-1)), ...args];
  const { status } = await box.run('openssl', [
    'verify',
    ...options,
    '-untrusted',
    file('path', path),
    file('end', [path[0]]),
  ]);
  return status === 0;
}

async function holdsForOpenssl(path, { crls, requireCrl }) {
  if (!(await opensslAccepts(path, '-policy_check', '-policy', 'anyPolicy'))) return false;
  // One link at a time, because OpenSSL would want a CRL for every certificate or for just the first.
  for (const [index, { issuer }] of path.slice(0, -1).entries()) {
    const crl = crls.find((one) => one.issuer === issuer);
    if (!crl && requireCrl) return false;
    if (
      crl &&
      !(await opensslAccepts(path.slice(index, index + 2), '-crl_check', '-CRLfile', box.write('crl', crl.pem)))
    )
      return false;
  }
  return true;
}

/** What a signer can add without the keys above: lookalikes, and those authorities' keys certified from below. */
function decoysFor({ parties, listed }, side, { pick, below }) {
  const lookalikes = Array.from({ length: pick([1, 5, 70]) }, () => {
    const holder = pick(parties);
    return certify(holder, { ...STRANGER, name: pick(parties).name }, { ca: true, keyIds: false });
  });
  const upwards = parties.map((holder, index) => certify(holder, parties[index + 1 + below(3)] ?? DEV, { ca: true }));
  return [...lookalikes, ...upwards, ...(listed.includes(side) ? [certify(parties[0], SIDE, { ca: true })] : [])];
}

test('never good where OpenSSL refuses, and no decoy turns a refusal into good', SCALED, async () => {
  const seen = { good: 0, refused: 0, onlyOursRefused: 0 };
  await scenarios(120, async (random) => {
    const hierarchy = makeHierarchy(random);
    const { parties, leaf, listed, enclosed, crls, requireCrl } = hierarchy;
    const side = certify(SIDE, parties[0], { ca: true });
    if (listed.some(({ holder }) => holder === parties[0])) listed.push(side);
    const trust = createTrust({
      signers: listed.map(({ pem }) => pem),
      revoked: crls.map(({ pem }) => pem),
      requireCrl,
    });
    const verdictWith = (certificates) => verify('data', signData('data', leaf, certificates), trust);

    const { status, reason } = await verdictWith(enclosed);
    let accepted = false;
    const paths = pathsOf(hierarchy);
    for (const path of paths) accepted ||= path.length <= MAX_LENGTH && (await holdsForOpenssl(path, hierarchy));
    if (status === 'good') expect(accepted).toBe(true);
    else {
      const withDecoys = await verdictWith([...decoysFor(hierarchy, side, random), ...enclosed]);
      expect(withDecoys.status, `it was refused because ${reason}`).not.toBe('good');
      // OpenSSL holds an anchor neither to its own policy constraints nor to a CRL, and misses some UTF-8 addresses.
      if (accepted && paths.length === 1 && !leaf.der.includes('dév'))
        expect(reason).toMatch(/explicit certificate policy|lists|was revoked|cannot compare/);
    }
    seen[status === 'good' ? 'good' : accepted ? 'onlyOursRefused' : 'refused']++;
  });
  expect(Math.min(seen.good, seen.refused)).toBeGreaterThan(3 * seen.onlyOursRefused);
});
