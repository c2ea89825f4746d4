// The process that loads PKCS#11 modules. A module is foreign code: it can block for ever, crash, or print on stdout,
// where git would commit it. In a process of its own, none of that reaches keysign.
import { KeysignError } from '../../errors.js';
import { parentChannel } from '../../host/process.js';
import { Cryptoki, Failure } from './cryptoki.js';
import type { Operations, Reply } from './messages.js';

async function loadAddon(): Promise<Cryptoki | Failure> {
  try {
    return new Cryptoki((await import('pkcs11js')).default);
  } catch {
    return new Failure('no-addon');
  }
}

export async function serve(): Promise<number> {
  const parent = parentChannel();
  if (!parent) throw new KeysignError('usage', 'only keysign itself starts the token helper');
  const loading = loadAddon();
  async function answer(operation: keyof Operations, request: never): Promise<Reply> {
    try {
      const cryptoki = await loading;
      if (cryptoki instanceof Failure) throw cryptoki;
      return { result: cryptoki[operation](request) };
    } catch (error) {
      return { failure: (error as Error).message, detail: error instanceof Failure ? error.detail : '' };
    }
  }
  parent.on('message', async (message) =>
    parent.send(await answer(...(message as [keyof Operations, never])), undefined, {}, () => {}),
  );
  await new Promise((resolve) => parent.on('disconnect', resolve));
  const cryptoki = await loading;
  if (cryptoki instanceof Cryptoki) cryptoki.close();
  return 0;
}
