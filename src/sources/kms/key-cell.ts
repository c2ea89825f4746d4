// The cell in which the agent holds a cloud key's description from one call to the next.
import { digestOf } from '../../crypto/digest.js';
import type { Context } from '../../host/context.js';
import type { Description, Service } from './service.js';

/** A rotation cannot be noticed while the old version still signs, so a description expires after this long. */
const MAX_AGE_SECONDS = 60;

export interface KeyCell {
  recall(): Description | null;
  keep(key: Description): void;
  forget(): void;
}

interface Slot {
  entry: { readonly key: Description; readonly readAt: number } | null;
}

/** Outside the agent it starts empty. One name may mean another key to another account, so the login counts too. */
export function keyCell({ resident, clock }: Context, name: string, service: Service): KeyCell {
  const empty = (): Slot => ({ entry: null });
  // The agent holds on to a cell's name, so it gets only a digest of the login's secrets.
  const login = (): Buffer => digestOf('sha256', JSON.stringify(service.login().madeFrom));
  const slot = resident?.cell('cloud key', [name, service.endpoint, login()], empty) ?? empty();
  return {
    recall() {
      if (!slot.entry) return null;
      const age = clock.now() - slot.entry.readAt;
      return age >= 0 && age < MAX_AGE_SECONDS ? slot.entry.key : null;
    },
    keep(key) {
      slot.entry = { key, readAt: clock.now() };
    },
    forget() {
      slot.entry = null;
    },
  };
}
