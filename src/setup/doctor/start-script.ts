// Whether the launcher, or a hook, will go on starting this keysign.
import { realpathSync } from 'node:fs';
import type { Context } from '../../host/context.js';
import type { Installation } from '../../host/launcher/installation.js';
import { scriptStarted } from '../../host/launcher/start-script.js';
import { type Diagnosis, diagnosis } from './diagnosis.js';

export function olderScript(step: string, path: string, command: string): Diagnosis {
  const message = `${path} is not as this keysign writes it, so it may miss an upgrade, or let NODE_OPTIONS in`;
  return diagnosis(step, 'note', message, `run: ${command}`);
}

/** Null if all is well. `command` writes the script anew. */
export async function staleness(
  context: Context,
  step: string,
  path: string,
  installation: Installation,
  command: string,
): Promise<Diagnosis | null> {
  const hint = `run: ${command}`;
  const started = await scriptStarted(context, installation, 'without PATH');
  if (started && realpathSync(started) === realpathSync(context.self[1])) return null;
  if (started) return diagnosis(step, 'note', `${path} starts another copy of keysign, ${realpathSync(started)}`, hint);
  return (await scriptStarted(context, installation, 'with PATH'))
    ? diagnosis(
        step,
        'note',
        `${path} finds Node or keysign only through PATH, which an IDE or a server may lack`,
        hint,
      )
    : diagnosis(step, 'fault', `${path} starts a Node or a keysign that is gone`, hint);
}
