// The private keys of the GnuPG home, gathered from every source that holds some.
import type { Signer } from '../crypto/signer.js';
import type { Context } from '../host/context.js';
import type { WantedKey } from '../sources/holding.js';
import type { HomeKeys, KeysOfInterest } from '../sources/source.js';
import { SOURCES } from '../sources/table.js';

/** `among` are the keys of interest, for a source that cannot list what it has. */
export async function homeKeys(context: Context, among: KeysOfInterest = []): Promise<HomeKeys> {
  const all: HomeKeys[] = [];
  for (const source of SOURCES) if (source.homeKeys) all.push(await source.homeKeys(context, among));
  return {
    keys: all.flatMap(({ keys }) => keys),
    async find(wanted) {
      for (const some of all) {
        const signer = await some.find(wanted);
        if (signer) return signer;
      }
      return null;
    },
  };
}

/** Null unless the agent's last call has just signed with this key. */
export async function homeKeyAgain(context: Context, best: WantedKey): Promise<Signer | null> {
  for (const source of context.resident ? SOURCES : []) {
    const signer = source.homeKeyAgain && (await source.homeKeyAgain(context, best));
    if (signer) return signer;
  }
  return null;
}
