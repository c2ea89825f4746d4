import { KeysignError } from '../../errors.js';

export interface Diagnosis {
  readonly step: string;
  /** Only a `fault` makes `doctor` exit with a failure. */
  readonly status: 'ok' | 'note' | 'skipped' | 'fault';
  readonly message: string;
  readonly hints: readonly string[];
}

export type Diagnoses = AsyncGenerator<Diagnosis, void>;

export function diagnosis(step: string, status: Diagnosis['status'], message: string, ...hints: string[]): Diagnosis {
  return { step, status, message, hints };
}

export function faultFrom(step: string, error: unknown): Diagnosis {
  if (!(error instanceof KeysignError)) throw error;
  return diagnosis(step, 'fault', error.message, ...error.hints);
}

/** A step that throws has found a fault, and the steps after it still run. */
export async function* guarded(step: string, diagnoses: Diagnoses): Diagnoses {
  try {
    yield* diagnoses;
  } catch (error) {
    yield faultFrom(step, error);
  }
}

export function suggestSeal(): Diagnosis {
  return diagnosis(
    'trust',
    'note',
    'the policy is unsealed, so it cannot demand a quorum, and a change to it does not survive a squash',
    'once the server and CI have this keysign, a maintainer can upgrade it with: keysign policy seal',
  );
}
