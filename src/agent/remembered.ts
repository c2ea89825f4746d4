// `keysign.cacheSeconds`: how a call stores and recalls the secrets that the agent holds.
import { digestOf } from '../crypto/digest.js';
import { KeysignError } from '../errors.js';
import { gitEnvironment } from '../git/run.js';
import { Settings } from '../git/settings.js';
import type { Context, Remembered } from '../host/context.js';
import { alert } from '../host/report.js';
import { askAgent, startAgent } from './client.js';
import type { AgentMessage, AgentReply } from './frames.js';

export async function cacheSeconds(settings: Settings): Promise<number> {
  const text = (await settings.get('keysign.cacheSeconds')) ?? '0';
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw new KeysignError(
    'settings',
    `keysign.cacheSeconds is "${text}", not a number of seconds`,
    'to be asked every time, run: git config --global keysign.cacheSeconds 0',
  );
}

/** A failure of the agent does not stop the signing: it only means that the user is asked again. */
async function askOrWarn(context: Context, message: AgentMessage): Promise<AgentReply | null> {
  try {
    if (message.ask === 'keep') await startAgent(context);
    return await askAgent(context, message);
  } catch (error) {
    if (!(error instanceof KeysignError)) throw error;
    if (message.ask === 'keep') alert(context, `warning: it is not remembered: ${error.message}`);
    return null;
  }
}

/**
 * Null while `keysign.cacheSeconds` is 0. A call inside the agent passes an `ask` that does not go through the socket.
 */
export async function remembered(
  context: Context,
  key: Uint8Array | string,
  ask = (message: AgentMessage): Promise<AgentReply | null> => askOrWarn(context, message),
): Promise<Remembered | null> {
  const seconds = await cacheSeconds(Settings.forSigning(context));
  if (seconds === 0) return null;
  const binding = digestOf('sha256', key).toString('hex');
  return {
    async recall(once) {
      const { secret } = (await ask({ ask: 'recall', binding, seconds, once })) ?? {};
      return secret === undefined ? null : Buffer.from(secret, 'hex');
    },
    async keep(secret) {
      const place = { cwd: context.cwd, env: gitEnvironment(context) };
      await ask({ ask: 'keep', binding, seconds, secret: secret.toString('hex'), place });
    },
    giveBack: async () => void (await ask({ ask: 'give-back', binding })),
    drop: async () => void (await ask({ ask: 'drop', binding })),
  };
}
