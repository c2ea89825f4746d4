// The process that loads PKCS#11 modules. A module is foreign code: it can block for ever, crash, or print on stdout,
// where git would commit it. In a process of its own, none of that reaches keysign.
import { KeysignError } from '../../errors.js';
import type { Context } from '../../host/context.js';
import { parentChannel } from '../../host/process.js';
import { Cryptoki } from './cryptoki.js';
import { Failure, type Operations, type TokenReply } from './messages.js';
import { inTurn } from './turns.js';
import { watchParent } from './watchdog.js';

async function loadAddon(): Promise<Cryptoki | Failure> {
  try {
    return new Cryptoki((await import('pkcs11js')).default);
  } catch {
    return new Failure('no-addon');
  }
}

export async function serve(context: Context): Promise<number> {
  const parent = parentChannel();
  if (!parent) throw new KeysignError('usage', 'only keysign itself starts the token helper');
  // A terminal signals the whole process group, and a token that is left in the middle of a write may be lost.
  // keysign gets the same signal, and ends this process once the call has had its time.
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) parent.on(signal, () => {});
  watchParent();
  const loading = loadAddon();
  async function answer(operation: keyof Operations, request: never): Promise<TokenReply> {
    try {
      const cryptoki = await loading;
      if (cryptoki instanceof Failure) throw cryptoki;
      return { result: await cryptoki[operation](request) };
    } catch (error) {
      return { failure: (error as Error).message, detail: error instanceof Failure ? error.detail : '' };
    }
  }
  parent.on('message', async (message) =>
    parent.send(await answer(...(message as [keyof Operations, never])), undefined, {}, () => {}),
  );
  await new Promise((resolve) => parent.on('disconnect', resolve));
  const cryptoki = await loading;
  // Closing a module may reset the card, which would undo the login of a signature that is under way.
  if (cryptoki instanceof Cryptoki) await inTurn(context, async () => cryptoki.close());
  return 0;
}
