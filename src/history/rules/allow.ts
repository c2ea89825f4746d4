// keysign.PATTERN.allow: only some may sign a ref's tags, or the commits on its first-parent line.
import type { GitObject } from '../../git/objects.js';
import type { Judgement } from '../../trust/verdict.js';
import type { Finding } from '../finding.js';
import type { Guard } from '../guard.js';
import { notAllowed } from '../judge.js';
import { commitLinks } from '../signed-object.js';
import type { Allowance } from './terms.js';

async function isByOneOf(
  { authority }: Guard,
  object: GitObject,
  base: readonly string[],
  { addresses }: Allowance,
): Promise<boolean> {
  for (const address of addresses)
    if ((await authority.signature(object, base, address)).status === 'good') return true;
  return false;
}

/** The verdict on an object whose key is trusted for none of the addresses in some section; else null. */
export async function disallowed(
  guard: Guard,
  object: GitObject,
  base: readonly string[],
  allowances: readonly Allowance[],
): Promise<Judgement | null> {
  for (const allowance of allowances) {
    if (await isByOneOf(guard, object, base, allowance)) continue;
    const own = await guard.authority.signature(object, base);
    const { pattern, addresses } = allowance;
    const who = own.status === 'good' ? `signed by ${own.signer}` : own.status;
    return notAllowed(own, `${who}, and ${pattern} is only for ${addresses.join(', ') || 'nobody'}`);
  }
  return null;
}

/** Those of the commits on a branch's first-parent line that the wrong person has signed, or that are excepted from that. */
export async function judgeLine(guard: Guard, ref: string, line: readonly string[]): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const id of line) {
    const object = await guard.objects.read(id);
    const parents = object.data ? commitLinks(object.data).parents : [];
    const judgement = await disallowed(guard, object, parents, await guard.authority.allowances(ref, parents[0]));
    if (judgement) findings.push(await guard.except({ object, parents, judgement }));
  }
  return findings;
}
