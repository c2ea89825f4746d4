// What the rules are given while one change is judged.

import type { Lookup } from '../git/lookup.js';
import type { ObjectReader } from '../git/objects.js';
import type { Settings } from '../git/settings.js';
import type { Context } from '../host/context.js';
import { Inspector, type SignerSource } from '../policy/inspector.js';
import { basesOf, type Change, headsOf } from './change.js';
import type { Ledger } from './ledger.js';
import { type SealedView, sealedView } from './sealed.js';

export class Judging implements Lookup {
  readonly context: Context;
  /** All of git's settings. Those of the guard have been read into `change.settings`. */
  readonly settings: Settings;
  readonly objects: ObjectReader;
  readonly change: Change;
  readonly ledger: Ledger;
  readonly #results = new Map<object, Promise<unknown>>();

  constructor({ context, settings }: Lookup, objects: ObjectReader, change: Change, ledger: Ledger) {
    this.context = context;
    this.settings = settings;
    this.objects = objects;
    this.change = change;
    this.ledger = ledger;
  }

  /** For work that serves all updates, of which a push may have thousands: it runs at the first call, and only then. */
  once<T>(work: (judging: Judging) => Promise<T>): Promise<T> {
    if (!this.#results.has(work)) this.#results.set(work, work(this));
    return this.#results.get(work) as Promise<T>;
  }

  hasRun(work: (judging: Judging) => Promise<unknown>): boolean {
    return this.#results.has(work);
  }

  /** Reads the signers, and fails if there are none. */
  inspector(): Promise<Inspector> {
    return this.once(openInspector);
  }
}

export async function findSigners({ context, change }: Judging): Promise<SignerSource & SealedView> {
  const source = await change.signers();
  return { ...source, ...(await sealedView(context, change, source)) };
}

async function openInspector(judging: Judging): Promise<Inspector> {
  const { change, objects, ledger } = judging;
  const inspector = await Inspector.open(judging, {
    ...(await judging.once(findSigners)),
    settings: change.settings,
    objects,
    heads: [...headsOf(change), ...change.updates.flatMap(basesOf)],
    purpose: change.gate === 'audit' ? 'audit' : 'admit',
  });
  ledger.warn(inspector.problems);
  return inspector;
}
