import { Settings } from '../git/settings.js';
import { HOOKS, type Hook, installHook, isBare, uninstallHook } from '../guard/gates/install.js';
import type { Context } from '../host/context.js';
import { warnIfTemporary } from '../host/launcher/installation.js';
import { inform } from '../host/report.js';
import { trustPaths } from '../trust/load.js';

export async function install(context: Context, given: Hook | undefined): Promise<void> {
  const lookup = { context, settings: new Settings(context) };
  const bare = await isBare(context);
  inform(context, `installed ${await installHook(context, given ?? (bare ? 'pre-receive' : 'pre-push'))}`);
  warnIfTemporary(context, 'hook install');
  if ((await trustPaths(lookup, 'signers')).length > 0 || (await lookup.settings.get('keysign.policyRef'))) return;
  inform(
    context,
    'hint: every push is refused until a signer is trusted; to add one, run: keysign signers add EMAIL PUBLIC-KEY-FILE',
  );
}

export async function uninstall(context: Context, given: Hook | undefined): Promise<void> {
  await isBare(context);
  let hasRemoved = false;
  for (const hook of given ? [given] : HOOKS) {
    const path = await uninstallHook(context, hook);
    if (path) inform(context, `removed ${path}`);
    hasRemoved ||= path !== null;
  }
  if (!hasRemoved) inform(context, `no ${given ? `${given} ` : ''}hook runs keysign here`);
}
