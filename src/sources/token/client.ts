// Starts the token helper, and asks it with a deadline.

import { type ChildProcess, spawn } from 'node:child_process';
import { hasCode, KeysignError } from '../../errors.js';
import { abortable } from '../../host/abort.js';
import { childEnvironment } from '../../host/children/child.js';
import type { Context } from '../../host/context.js';
import { ATTENDED, QUICK, withDeadline } from '../../host/deadline.js';
import { explain } from './failures.js';
import { GRACE_MILLISECONDS, type Operations, type TokenReply } from './messages.js';
import { loadingPlace } from './modules.js';
import { inTurn } from './turns.js';

/** Long enough to serve the steps of one signature, which saves starting the module twice. */
const IDLE_MILLISECONDS = 2000;

/**
 * Tells the helper to exit, and kills it if it hangs: it closes its modules under the lock of turns.ts, and must free
 * that.
 */
function dismiss(helper: ChildProcess): void {
  if (!helper.connected) return;
  helper.disconnect();
  setTimeout(() => helper.kill('SIGKILL'), QUICK * 1000 + GRACE_MILLISECONDS).unref();
}

export class TokenClient {
  readonly #context: Context;
  #helper: ChildProcess | null = null;
  #idle: NodeJS.Timeout | undefined;
  #turn: Promise<unknown> = Promise.resolve();

  constructor(context: Context) {
    this.#context = context;
  }

  /** `subject` names the module or token in errors. */
  call<K extends keyof Operations>(
    subject: string,
    operation: K,
    request: Parameters<Operations[K]>[0],
  ): Promise<Awaited<ReturnType<Operations[K]>>> {
    const result = this.#turn.then(() => inTurn(this.#context, () => this.#exchange(subject, operation, request)));
    this.#turn = result.catch(() => {});
    return result as Promise<Awaited<ReturnType<Operations[K]>>>;
  }

  #start(): ChildProcess {
    const [node, script] = this.#context.self;
    // Secrets travel over the channel only. Node's extra certificates would only slow the start.
    const env = { ...childEnvironment(this.#context), NODE_EXTRA_CA_CERTS: undefined };
    const helper = spawn(node, [script, '--token-helper'], {
      ...loadingPlace(this.#context, env),
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
      serialization: 'advanced',
      windowsHide: true,
    });
    // An idle helper keeps nothing alive: it sees the channel close, and ends.
    helper.on('error', () => {}).unref();
    helper.channel?.unref();
    return helper;
  }

  async #exchange(subject: string, operation: keyof Operations, request: object): Promise<unknown> {
    clearTimeout(this.#idle);
    const helper = this.#helper?.connected ? this.#helper : this.#start();
    this.#helper = helper;
    const notice =
      operation === 'sign' || operation === 'decrypt' ? `waiting for ${subject}: it may want a touch` : undefined;
    const wait = {
      on: subject,
      seconds: ATTENDED,
      notice,
      hint: 'touch it if it blinks; else unplug it and plug it in',
    };
    const ask = (): Promise<TokenReply> =>
      new Promise((resolve, reject) => {
        helper.once('message', resolve);
        helper.once('disconnect', () =>
          reject(new KeysignError('device', `the PKCS#11 module crashed while it worked on ${subject}`)),
        );
        helper.send([operation, request], () => {});
      });
    // A helper that is blocked inside its module would not notice that keysign has gone.
    const reply = await this.#context.shield((interrupted) => {
      const answer = ask();
      answer.catch(() => {});
      return withDeadline(this.#context, wait, () => abortable(answer, interrupted)).catch(async (error: unknown) => {
        // SoftHSM rewrites its token's file at each login, and one that is killed just then loses the token.
        if (!hasCode(error, 'timeout'))
          await abortable(answer, AbortSignal.timeout(GRACE_MILLISECONDS)).catch(() => {});
        if (helper.pid !== undefined) helper.kill('SIGKILL');
        this.#helper = null;
        throw error;
      });
    });
    helper.removeAllListeners('disconnect');
    this.#idle = setTimeout(() => dismiss(helper), IDLE_MILLISECONDS).unref();
    if ('failure' in reply) throw explain(subject, operation, reply.failure, reply.detail);
    return reply.result;
  }
}
