import type { Format } from '../../crypto/signer.js';
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { type SetupTarget, undoChanges } from '../../setup/changes.js';
import { scopeDirectory } from '../../setup/record.js';
import { setUp } from '../../setup/setup.js';
import { keyArgument } from '../values.js';

interface SetupFlags {
  readonly local?: boolean;
  readonly format?: Format;
  readonly agent?: boolean;
  readonly dryRun?: boolean;
  readonly undo?: boolean;
}

export async function setup(context: Context, key: string | undefined, options: SetupFlags): Promise<void> {
  const { local, format = null, agent, dryRun = false, undo } = options;
  const scope = local ? 'local' : 'global';
  const target: SetupTarget = { scope, directory: await scopeDirectory(context, scope), dryRun };
  if (!undo) return setUp(context, { ...target, key: keyArgument(key), format, agent });
  if (key !== undefined) throw new KeysignError('usage', '--undo takes no key', 'run: keysign setup --undo');
  return undoChanges(context, target);
}
