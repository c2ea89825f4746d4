// The five rules of docs/reference/sealed-policy.md, over an abstract graph of commits. It uses nothing in src/.
// It judges the whole history each time, and remembers nothing.

export const MAIN = 'refs/heads/main';
const CLOCK_SLACK = 300;
const LACKS = 'lacks the policy in force';

export interface Key {
  readonly email: string;
}

/** What a `.keysign/` without its seal says. `until` is the last second in which a key is valid. */
export interface Content {
  readonly members: ReadonlyMap<Key, { readonly isMaintainer: boolean; readonly until?: number }>;
  readonly revoked: ReadonlySet<Key>;
  readonly quorum: number;
  readonly except: ReadonlySet<string>;
}

/** `keeps` has an id for each name. `signers` are those whose signatures are over this very statement. */
export interface Seal {
  readonly number: number;
  readonly date: number;
  readonly after?: Commit;
  readonly previous?: string;
  readonly content: string;
  readonly keeps: ReadonlyMap<string, string>;
  readonly signers: readonly Key[];
}

/** One exact `.keysign/` tree. */
export interface Directory {
  readonly id: string;
  readonly contentId: string;
  readonly content?: Content;
  readonly seal?: Seal;
}
type Policy = Required<Directory>;

/** A commit or a tag. A `key` of null leaves it unsigned. */
interface Signed {
  readonly id: string;
  readonly key: Key | null;
  readonly time: number;
}

/** `history` has the commit itself and all its ancestors. */
export interface Commit extends Signed {
  readonly parents: readonly Commit[];
  readonly history: ReadonlySet<Commit>;
  readonly directory?: Directory;
}

export interface Tip {
  readonly commit: Commit;
  readonly tag?: Signed & { readonly name: string };
}

/** The receiving side. `revoked` is its `keysign.revoked`. */
export interface World {
  readonly root: Commit;
  readonly refs: ReadonlyMap<string, Tip>;
  readonly now: number;
  readonly revoked: ReadonlySet<Key>;
}

/** All in which the gates differ: what is new, and what `keysign.revoked` does not reach. */
interface View {
  readonly world: World;
  isNew(signed: Signed | Seal): boolean;
  isSettled(signed: Signed): boolean;
}

interface Step {
  readonly commit: Commit;
  readonly brought: readonly Commit[];
  readonly before: Policy;
  readonly landed?: Policy;
}

export const isTag = (ref: string) => ref.startsWith('refs/tags/');
const mainOf = ({ refs }: World) => refs.get(MAIN).commit;
const beyond = (tip: Commit, base: Commit) => [...tip.history].filter((commit) => !base.history.has(commit));
const people = (keys: readonly Key[]) => new Set(keys.map(({ email }) => email)).size;
const fault = ({ id }: Signed, what: string) => `${id} ${what}`;

export function isValid({ members, revoked }: Content, key: Key | null, time: number): boolean {
  return members.has(key) && !revoked.has(key) && time <= (members.get(key).until ?? time);
}

export function maintainersAt(content: Content, time: number): Key[] {
  return [...content.members.keys()].filter(
    (key) => content.members.get(key).isMaintainer && isValid(content, key, time),
  );
}

function hasQuorum(policy: Policy, signers: readonly Key[], time: number): boolean {
  const maintainers = maintainersAt(policy.content, Math.max(time, policy.seal.date));
  return people(signers.filter((key) => maintainers.includes(key))) >= policy.content.quorum;
}

/** Rule 1. */
function fits({ directory, history }: Commit, policy: Policy): boolean {
  const seal = directory?.seal;
  if (!seal || seal.content !== directory.contentId || !history.has(seal.after)) return false;
  const follows = seal.previous === policy.id && seal.number === policy.seal.number + 1;
  return follows && hasQuorum(policy, seal.signers, seal.date);
}

/** Rule 2. The steps from the root to the tip; null if the root is not on the tip's line. */
function stepsTo(tip: Commit, root: Commit): Step[] | null {
  if (tip === root) return [];
  const steps = tip.parents[0] ? stepsTo(tip.parents[0], root) : null;
  if (!steps) return null;
  const before = inForceAfter(steps, root);
  const isBroughtIn = tip.directory?.id !== tip.parents[0].directory?.id;
  const landed = isBroughtIn && fits(tip, before) ? (tip.directory as Policy) : undefined;
  steps.push({ commit: tip, brought: beyond(tip, tip.parents[0]), before, landed });
  return steps;
}

const inForceAfter = (steps: readonly Step[], root: Commit) =>
  (steps.at(-1)?.landed ?? steps.at(-1)?.before ?? root.directory) as Policy;

export const inForce = (tip: Commit, root: Commit) => inForceAfter(stepsTo(tip, root), root);

export function landingsOf(tip: Commit, root: Commit): Commit[] {
  return (stepsTo(tip, root) ?? []).filter(({ landed }) => landed).map(({ commit }) => commit);
}

/** Rule 5. */
function isSignedUnder(view: View, { content, seal }: Policy, signed: Signed): boolean {
  const times = [signed.time, seal.date, ...(view.isNew(signed) ? [view.world.now] : [])];
  return times.every((time) => isValid(content, signed.key, time));
}

const isOverridden = (view: View, signed: Signed) => view.world.revoked.has(signed.key) && !view.isSettled(signed);

/** Rule 4. */
function keptUnder({ seal }: Policy, tip: Commit): Set<Commit> {
  const ids = new Set(seal.keeps.values());
  return new Set([...tip.history].filter(({ id }) => ids.has(id)).flatMap(({ history }) => [...history]));
}

function isRefusedSeal(view: View, { commit, before, landed: { seal, content } }: Step): boolean {
  if (seal.date > view.world.now + CLOCK_SLACK || !content || maintainersAt(content, seal.date).length === 0)
    return true;
  if (view.isSettled(commit)) return false;
  const signers = seal.signers.filter((key) => !view.world.revoked.has(key));
  return !hasQuorum(before, signers, view.isNew(seal) ? Math.max(seal.date, view.world.now) : seal.date);
}

/** Rule 3, for the policy branch. */
function stepFaults(view: View, step: Step, kept: ReadonlySet<Commit>, except: ReadonlySet<string>): string[] {
  const { commit, brought, before, landed } = step;
  if (landed && isRefusedSeal(view, step)) return [fault(commit, 'lands a seal that is refused')];
  const swallows = !landed && !except.has(commit.id) && brought.some((one) => fits(one, before));
  const hasSeal = ({ directory }: Commit) => directory?.id === landed.id;
  const bringsSeal = (one: Commit) => landed && (one === commit || (hasSeal(one) && !one.parents.some(hasSeal)));
  const passes = (one: Commit) =>
    except.has(one.id) ||
    kept.has(one) ||
    isSignedUnder(view, before, one) ||
    (bringsSeal(one) && isSignedUnder(view, landed, one));
  const failed = brought.filter((one) => isOverridden(view, one) || !passes(one));
  return [...(swallows ? [fault(commit, 'swallows a seal')] : []), ...failed.map((one) => fault(one, 'is not signed'))];
}

function lineFaults(view: View, tip: Commit): string[] {
  const steps = stepsTo(tip, view.world.root);
  if (!steps) return ['the root is not on the line'];
  const newest = inForceAfter(steps, view.world.root);
  const lastUnder = new Map(steps.map(({ before, commit }) => [before, commit]));
  const kept = new Map([...lastUnder].map(([policy, last]) => [policy, keptUnder(policy, last)]));
  const faults = steps.flatMap((step) =>
    stepFaults(view, step, kept.get(step.before), newest.content?.except ?? new Set()),
  );
  return tip.directory?.id === newest.id ? faults : [...faults, fault(tip, LACKS)];
}

/** What the newest policy has to judge of another ref. */
function ownPart(world: World, { commit, tag }: Tip): Signed[] {
  return [...beyond(commit, mainOf(world)), ...(tag ? [tag] : [])];
}

/** Rule 3, for every other ref. */
function refFaults(view: View, policy: Policy, ref: string, tip: Tip): string[] {
  if (isTag(ref) && `refs/tags/${tip.tag?.name}` !== ref) return [`${ref} is not a tag of that name`];
  const kept: Set<Signed> = keptUnder(policy, tip.commit);
  if (tip.tag && policy.seal.keeps.get(ref) === tip.tag.id) kept.add(tip.tag);
  const passes = (one: Signed) =>
    policy.content.except.has(one.id) || kept.has(one) || isSignedUnder(view, policy, one);
  const failed = ownPart(view.world, tip).filter((one) => isOverridden(view, one) || !passes(one));
  return failed.map((one) => fault(one, 'is not signed'));
}

function gateView(world: World): View {
  const branches = [...world.refs].filter(([ref]) => !isTag(ref)).map(([, { commit }]) => commit);
  return {
    world,
    isNew: (signed) => !branches.some(({ history }) => history.has(signed as Commit)),
    isSettled: (signed) => mainOf(world).history.has(signed as Commit),
  };
}

const auditView = (world: World): View => ({ world, isNew: () => false, isSettled: () => false });

/** Whether the policy branch, in going from `old` to `tip`, loses a commit or takes a landing off its line. */
export function isRewrite(old: Commit, tip: Commit, root: Commit): boolean {
  const landings = landingsOf(tip, root);
  return !tip.history.has(old) || landingsOf(old, root).some((commit) => !landings.includes(commit));
}

/** Why a ref may not move to `tip`, or be deleted if there is none. It may if the list is empty. */
export function pushFaults(world: World, ref: string, tip?: Tip): string[] {
  const [view, main] = [gateView(world), mainOf(world)];
  if (ref !== MAIN) return tip ? refFaults(view, inForce(main, world.root), ref, tip) : [];
  return !tip || isRewrite(main, tip.commit, world.root) ? ['main is rewritten'] : lineFaults(view, tip.commit);
}

/** The same for a request for the policy branch, whose merge would have `directory`. */
export function requestFaults(world: World, head: Commit, directory?: Directory): string[] {
  const main = mainOf(world);
  const history = new Set([...main.history, ...head.history]);
  const merge: Commit = { id: 'request', key: null, time: world.now, parents: [main, head], history, directory };
  history.add(merge);
  return lineFaults(gateView(world), merge).filter((one) => one !== fault(merge, 'is not signed'));
}

/** The refs that an audit with no memory refuses. Those include each ref that has a bad step of the policy branch. */
export function refusedRefs(world: World): string[] {
  const [view, main] = [auditView(world), mainOf(world)];
  const [policy, ofMain] = [inForce(main, world.root), lineFaults(view, main)];
  const isBad = ({ id }: Commit) => ofMain.some((one) => one.startsWith(id) && !one.endsWith(LACKS));
  const hasBad = ({ brought, before }: Step, tip: Commit) =>
    brought.some(
      (one) => isBad(one) && tip.history.has(one) && (isOverridden(view, one) || !keptUnder(before, tip).has(one)),
    );
  const steps = stepsTo(main, world.root);
  const fails = (ref: string, tip: Tip) =>
    steps.some((step) => hasBad(step, tip.commit)) ||
    (ref === MAIN ? ofMain : refFaults(view, policy, ref, tip)).length > 0;
  return [...world.refs].filter(([ref, tip]) => fails(ref, tip)).map(([ref]) => ref);
}

/** What `policy seal` must keep in a seal of `content` at `date`, where `--keep` has `named` some refs. */
export function refsToKeep(
  world: World,
  content: Content,
  date: number,
  named: readonly string[],
): Map<string, string> {
  const [view, policy, keeps] = [auditView(world), inForce(mainOf(world), world.root), new Map()];
  const next = { content, seal: { date, keeps: new Map() } } as Policy;
  const passes = (under: Policy, ref: string, tip: Tip) => refFaults(view, under, ref, tip).length === 0;
  const isRevokedNow = ({ key }: Signed) => content.revoked.has(key) && !policy.content.revoked.has(key);
  for (const [ref, tip] of world.refs) {
    const isDue = passes(policy, ref, tip) && !passes(next, ref, tip) && !ownPart(world, tip).some(isRevokedNow);
    if (!isDue && !named.includes(ref)) continue;
    keeps.set(ref, (tip.tag ?? tip.commit).id);
    if (tip.tag && !passes(next, '', { commit: tip.commit })) keeps.set(`${ref}^{}`, tip.commit.id);
  }
  return keeps;
}
