// Starts the token helper, asks it with a deadline, and puts its failures into words.

import { type ChildProcess, spawn } from 'node:child_process';
import { hasCode, KeysignError } from '../../errors.js';
import { abortable } from '../../host/abort.js';
import { childEnvironment } from '../../host/child.js';
import type { Context } from '../../host/context.js';
import { ATTENDED, withDeadline } from '../../host/deadline.js';
import type { Operations, Reply } from './messages.js';
import { inTurn } from './turns.js';

/** Long enough to serve the steps of one signature, which saves starting the module twice. */
const IDLE_MILLISECONDS = 2000;
/** How long an interrupted call may still take. */
const GRACE_MILLISECONDS = 2000;

export function pinLocked(subject: string): KeysignError {
  return new KeysignError(
    'device',
    `the PIN of ${subject} is locked`,
    'unlock it with the PUK or the SO PIN: pkcs11-tool --unlock-pin',
  );
}

function explain(subject: string, failure: string, detail: string): KeysignError {
  const device = (text: string, ...hints: string[]): KeysignError => new KeysignError('device', text, ...hints);
  switch (failure) {
    case 'no-addon':
      return new KeysignError(
        'unsupported',
        'PKCS#11 keys need the package pkcs11js, which is not installed or not compiled',
        'install a C++ compiler, make and Python, then run: npm install -g --allow-scripts=pkcs11js pkcs11js',
      );
    case 'no-module':
      return device(
        `cannot load ${subject}: ${detail}`,
        "name the token's module with ?module-path= in the URI, or in keysign.pkcs11Module",
      );
    case 'last-try':
      return new KeysignError(
        'no-passphrase',
        `${subject} has one try left, which keysign keeps for a PIN that is typed`,
        'sign once in a terminal, with no stored PIN; the right PIN restores the tries',
      );
    case 'no-key':
      return new KeysignError(
        'key-not-found',
        `${subject} has no private key that fits the URI`,
        'to see its keys, run: keysign key list',
      );
    case 'several-keys':
      return new KeysignError(
        'key-unusable',
        `${subject} has several private keys with the same id`,
        'give each key pair an id of its own',
      );
    case 'exists':
      return new KeysignError(
        'usage',
        `${subject} already has an object with that id or label`,
        'choose another object= or id=',
      );
    case 'CKR_PIN_INCORRECT':
    case 'CKR_PIN_INVALID':
    case 'CKR_PIN_LEN_RANGE':
      return new KeysignError(
        'wrong-passphrase',
        `wrong PIN for ${subject}`,
        'the token counts wrong tries, so keysign does not try again',
      );
    case 'CKR_PIN_LOCKED':
      return pinLocked(subject);
    case 'CKR_PIN_EXPIRED':
      return device(`the PIN of ${subject} has expired`, 'to change it, run: pkcs11-tool --change-pin');
    case 'CKR_TOKEN_NOT_PRESENT':
    case 'CKR_DEVICE_REMOVED':
    case 'CKR_SESSION_CLOSED':
    case 'CKR_SESSION_HANDLE_INVALID':
      return device(`${subject} was removed`, 'plug it in, and try again');
    case 'CKR_KEY_FUNCTION_NOT_PERMITTED':
      return new KeysignError('key-unusable', `the key on ${subject} is not allowed to sign`, 'name a signing key');
    case 'CKR_FUNCTION_NOT_SUPPORTED':
    case 'CKR_TOKEN_WRITE_PROTECTED':
    case 'CKR_USER_TYPE_INVALID':
      return device(
        `${subject} does not let keysign do this (${failure})`,
        "to make a key on a PIV card, use its maker's tool, such as ykman",
      );
    case 'CKR_MECHANISM_INVALID':
      return device(`${subject} cannot do this with such a key (${failure})`, 'use another type of key');
    default:
      return device(`${subject} failed: ${failure}`, 'if it wanted a touch, try again; else unplug it and plug it in');
  }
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
  ): Promise<ReturnType<Operations[K]>> {
    const result = this.#turn.then(() => inTurn(this.#context, () => this.#exchange(subject, operation, request)));
    this.#turn = result.catch(() => {});
    return result as Promise<ReturnType<Operations[K]>>;
  }

  #start(): ChildProcess {
    const [node, script] = this.#context.self;
    // Secrets travel over the channel only. Node's extra certificates would only slow the start.
    const env = { ...childEnvironment(this.#context), NODE_EXTRA_CA_CERTS: undefined };
    const helper = spawn(node, [script, '--token-helper'], {
      cwd: this.#context.cwd,
      env,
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
    const notice = operation === 'sign' ? `waiting for ${subject}: it may want a touch` : undefined;
    const wait = {
      on: subject,
      seconds: ATTENDED,
      notice,
      hint: 'touch it if it blinks; else unplug it and plug it in',
    };
    const ask = (): Promise<Reply> =>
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
    this.#idle = setTimeout(() => helper.connected && helper.disconnect(), IDLE_MILLISECONDS).unref();
    if ('failure' in reply) throw explain(subject, reply.failure, reply.detail);
    return reply.result;
  }
}
