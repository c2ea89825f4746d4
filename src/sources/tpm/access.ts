// Using a key in the TPM, which locks after a few wrong passwords, empty ones included.
import { ATTRIBUTE, type PublicArea } from '../../crypto/tpm/structures.js';
import { EMPTY } from '../../encoding/bytes.js';
import { hasCode, KeysignError } from '../../errors.js';
import type { Context, Stake } from '../../host/context.js';
import { choosePrompt } from '../../host/prompt/prompt.js';
import { givenSecret, obtainSecret, promptForSecret, type Secret } from '../../host/prompt/secrets.js';
import { alert } from '../../host/report.js';
import { DeviceSecret, spendingNoTry } from '../device-secret.js';
import { policyBroken, type TpmPolicy } from './policy.js';
import { hierarchyNames, lockedOut } from './replies.js';
import { type KeyAuthorization, Tpm, type TpmObject, type TpmState } from './tpm.js';

export interface TpmKey {
  readonly label: string;
  readonly area: PublicArea;
  /** Whether it has a password, going by its name or its file. A TPM does not reveal that. */
  readonly password: 'none' | 'some' | 'unknown';
  /** Set for a key that can be used only under this policy. */
  readonly policy: TpmPolicy | null;
  readonly parent: number | null;
  load(tpm: Tpm, hierarchyPassword: Buffer, lastTry: boolean): Promise<TpmObject>;
}

const NO_PASSWORD: Secret = { value: EMPTY, origin: null };

/** The owner's password is not counted against the TPM's tries. */
export async function hierarchyPassword(
  context: Context,
  hierarchy: number | null,
  state: TpmState,
  keyHasPassword: boolean,
): Promise<Buffer> {
  if (hierarchy === null || !state.protectedHierarchies.includes(hierarchy)) return EMPTY;
  const { name, variable } = hierarchyNames(hierarchy);
  const given = context.env[variable] || context.env.KEYSIGN_TPM_OWNER_PASSPHRASE;
  if (given) return Buffer.from(given);
  const request = { kind: 'password', subject: name, hint: `run this in a terminal, or set ${variable}` } as const;
  return (await (keyHasPassword ? promptForSecret : obtainSecret)(context, request)).value;
}

function isLastTry({ failures, triesLeft }: TpmState): boolean {
  return failures > 0 && triesLeft <= 1;
}

export function lastTryKept(subject: string): KeysignError {
  return new KeysignError(
    'no-passphrase',
    `the TPM has one try left, which keysign does not stake on ${subject}`,
    'wait for it to forgive the wrong ones, or run: tpm2_dictionarylockout --clear-lockout',
  );
}

/** Whether the TPM counts a wrong password for it. Under a policy that demands none, none is looked at. */
function isCounted({ area, policy }: TpmKey): boolean {
  return !(area.attributes & ATTRIBUTE.noDa) && (policy?.needsPassword ?? true);
}

/** Whether to send the empty password without asking. A guess must never be what locks the TPM. */
function mayAssumeNone(context: Context, key: TpmKey, state: TpmState): boolean {
  const { password } = key;
  if (!isCounted(key)) return password !== 'some';
  if (password === 'none') return !isLastTry(state);
  return (
    password === 'unknown' &&
    !(givenSecret(context) ?? choosePrompt(context)) &&
    state.failures === 0 &&
    state.triesLeft > 1
  );
}

/** What is done with a key once it is loaded, and its password known. */
export type KeyWork = (tpm: Tpm, object: TpmObject, authorization: KeyAuthorization) => Promise<Buffer>;

export interface KeyAccess {
  stake(): Promise<Stake | null>;
  use(work: KeyWork): Promise<Buffer>;
}

export function keyAccess(context: Context, key: TpmKey, knownOwnerPassword?: Buffer): KeyAccess {
  const counted = isCounted(key);
  const { policy, area, label } = key;
  const request = { kind: 'password', subject: key.label } as const;
  const secret = new DeviceSecret(request);
  let ownerPassword = knownOwnerPassword;
  let emptyRefused = false;

  async function useOnce(state: TpmState, work: KeyWork): Promise<Buffer> {
    const obtain = async (): Promise<Secret> => {
      if (!emptyRefused && mayAssumeNone(context, key, state)) return NO_PASSWORD;
      if (counted && state.triesLeft <= 2 && state.failures > 0)
        alert(context, `warning: wrong passwords that the TPM still allows: ${state.triesLeft}`);
      return obtainSecret(context, {
        ...request,
        key: key.area.bytes,
        fresh: counted && isLastTry(state),
        remark: key.password === 'some' || emptyRefused ? undefined : 'empty if it has none',
      });
    };
    return secret.use(obtain, async (password) => {
      const owner = ownerPassword ?? (await hierarchyPassword(context, key.parent, state, key.password !== 'none'));
      try {
        const result = await Tpm.use(context, async (tpm) => {
          // Asked again on this connection, because another process may have used tries since.
          const lastTry = isLastTry(await tpm.state());
          if (counted && lastTry && (password === NO_PASSWORD || password.origin !== null))
            throw lastTryKept('a password that was not typed');
          const object = await key.load(tpm, owner, lastTry);
          const policySession = policy && (await tpm.policySession(policy, area));
          if (policy && !policySession) throw policyBroken(policy, label);
          return work(tpm, object, { password: password.value, policySession });
        });
        ownerPassword = owner;
        return result;
      } catch (error) {
        if (hasCode(error, 'wrong-passphrase'))
          [ownerPassword, emptyRefused] = [owner, emptyRefused || password === NO_PASSWORD];
        throw error;
      }
    });
  }

  /** Checks for a lockout or a broken policy before the password is asked for. */
  function usableState(): Promise<TpmState> {
    return Tpm.use(context, async (tpm) => {
      const state = await tpm.state();
      if (counted && state.lockedOut) throw lockedOut();
      if (policy && !(await tpm.policyHolds(policy, area))) throw policyBroken(policy, label);
      return state;
    }).catch((error: unknown) => Promise.reject(spendingNoTry(error)));
  }

  return {
    async stake() {
      await usableState();
      return counted ? { device: 'the TPM', needsSecret: key.password === 'some' ? 'yes' : 'perhaps' } : null;
    },
    async use(work) {
      for (;;) {
        const state = await usableState();
        const refusedBefore = emptyRefused;
        try {
          return await useOnce(state, work);
        } catch (error) {
          if (refusedBefore || !emptyRefused) throw error;
          if (counted && key.password === 'none')
            alert(
              context,
              `warning: ${key.label} is marked as having no password but has one, and finding that out costs a try each time: see docs/reference/devices.md`,
            );
        }
      }
    },
  };
}
